"""The Lightning hook that walks through the stages, and keeps its place in the checkpoint."""

import math
from dataclasses import asdict
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch.nn.utils import parameters_to_vector

from epikoop.errors import InputError
from epikoop.migrations import upgraded_position
from epikoop.solving import ranks
from epikoop.solving.flat import assign
from epikoop.training.objective import POLISH, Objective
from epikoop.training.sketches import has_moved
from epikoop.training.stages import Position, Stage

REFINED, TOO_COARSE = "refined", "too_coarse"  # why a last round ended whose grid was too coarse
RESTARTED = "restarted"  # or which another start had bettered
_MOST_ROLLBACKS = 3
_SAVED = ("index", "rollbacks", "failure", "endings", "history", "sketches", "starts", "rivals")
_ADVICE = (
    "Lower the stage's learning_rate, give first guesses nearer the truth (model.rates.NAME.guess), "
    "or bound the rates."
)


class Schedule(Callback):
    """Each epoch takes one stride: a few steps of the stage at `index`.

    `history` has the losses and the estimates at each stage's start and after each stride.
    """

    def __init__(self, stages: list[Stage]) -> None:
        self.stages = stages
        self.index = 0
        self.position = Position()
        self.rollbacks = 0
        self.failure: str | None = None
        self.endings: list[dict[str, Any]] = []  # why each stage stopped
        self.history: list[dict[str, Any]] = []
        self.sketches: list[dict[str, Any]] = []  # a `step` and its `curves`, whenever those have moved
        self.starts: int | None = None  # how many others were tried, once the fit has looked for them
        self.rivals: list[dict[str, Any]] = []  # see `Found`

    @property
    def finished(self) -> bool:
        return self.failure is not None or self.index == len(self.stages)

    @property
    def _is_last(self) -> bool:
        return self.index == len(self.stages) - 1

    @property
    def step(self) -> int:
        """The steps taken in all stages."""
        return self.history[-1]["step"] if self.history else 0

    @property
    def current(self) -> str | None:
        """The name of the stage that takes the next step."""
        return None if self.finished else self.stages[self.index].name

    @property
    def status(self) -> str:
        if self.failure:
            return "failed"
        if not self.finished:
            return "stopped"
        return self.endings[-1]["reason"] if self.endings else "converged"

    def advance(self, objective: Objective, optimizers: list[Any], batch: Any) -> None:
        """Take one stride of the current stage."""
        if not self.finished:
            with ranks.sharing(objective.trainer.world_size):
                self._advance(objective, optimizers, batch)

    def _advance(self, objective: Objective, optimizers: list[Any], batch: Any) -> None:
        stage = self.stages[self.index]
        optimizer = optimizers[self.index]
        position = self.position
        parameters = list(objective.parameters())
        last_good = parameters_to_vector(parameters).detach()
        steps = min(stage.stride, stage.options.steps - position.steps)
        try:
            if position.steps == 0 and position.step_scale == 1:
                self._begin_stage(objective, batch)
            stage.advance(objective, optimizer, batch, position, steps)
            if self._is_last and stage.name == POLISH:  # iteratively reweighted least squares
                objective.refit_noise()
            losses = _finite(objective.losses(batch, stage.loss_settings))
        except FloatingPointError as problem:
            assign(parameters, last_good)
            optimizer.state.clear()
            if stage.name == POLISH and self._restarts(objective, is_final=True):
                self._polish_again(objective, optimizers, RESTARTED)
            else:
                self._note_rollback(problem)
            return

        position.steps += steps
        self._record(objective, self.step + steps, losses)
        converged = stage.converged(optimizer, position, losses["total"])
        is_the_end = self._is_last and stage.name == POLISH
        converged = converged and not (is_the_end and objective.retune_priors())
        converged |= objective.has_little_to_gain(stage.name, position.steps)
        if not converged and position.steps < stage.options.steps:
            return
        is_resolved = not is_the_end or objective.is_resolved(losses)
        if is_the_end and self._restarts(objective, is_final=is_resolved):
            self._polish_again(objective, optimizers, RESTARTED)
        elif is_resolved:
            self._end_stage(objective, "converged" if converged else "max_steps")
        elif objective.refine():
            self._polish_again(objective, optimizers, REFINED)
        elif self._restarts(objective, is_final=True):
            self._polish_again(objective, optimizers, RESTARTED)
        else:
            self._end_stage(objective, TOO_COARSE)

    def _restarts(self, objective: Objective, is_final: bool) -> bool:
        """Whether another start has led to a better optimum. Each rank tries them all, and only once."""
        budget = self.stages[self.index].options.restarts
        if self.starts is not None or budget == 0:
            return False
        with ranks.sharing(1):
            found = objective.try_other_starts(budget, is_final)
        if found:
            self.starts, self.rivals = found.starts, found.rivals
        return bool(found and found.has_moved)

    def _polish_again(self, objective: Objective, optimizers: list[Any], reason: str) -> None:
        """From the loosest round, since a coarse grid may have led the rates far astray.

        After a search they are right, and a loose network on a fine grid would stray after the noise.
        """
        self.endings.append({"stage": POLISH, "steps": self.position.steps, "reason": reason})
        self.position = Position()
        loosest = [stage.name for stage in self.stages].index(POLISH)
        self.index = loosest if self.starts is None else len(self.stages) - 1
        for optimizer in optimizers[self.index :]:
            optimizer.optimizer.start_over(objective.solved_parameters())

    def _begin_stage(self, objective: Objective, batch: Any) -> None:
        stage = self.stages[self.index]
        if not self.history:  # for a later stage, `_end_stage` has done this
            objective.begin(stage.name)
        if self._is_last:  # before that, a network is loose enough to follow the noise itself
            objective.refit_noise()
        losses = _finite(objective.losses(batch, stage.loss_settings))
        self._record(objective, self.step, losses)
        self.position.first_loss = max(losses["total"], 1e-30)

    def _end_stage(self, objective: Objective, reason: str) -> None:
        ended = self.current
        self.endings.append({"stage": ended, "steps": self.position.steps, "reason": reason})
        self.index += 1
        self.position = Position()
        if self.current != ended:
            objective.begin(self.current)
        if self.finished:
            objective.refit_noise()
            self.failure = objective.objection()

    def _note_rollback(self, problem: FloatingPointError) -> None:
        self.position.step_scale /= 10
        self.rollbacks += 1
        if self.rollbacks > _MOST_ROLLBACKS:
            self.failure = f"In stage {self.current}, {problem}, even after rolling back. {_ADVICE}"

    def _record(self, objective: Objective, step: int, losses: dict[str, float]) -> None:
        stage = self.stages[self.index]
        self.history.append(
            {
                "step": step,
                "stage": stage.name,
                "physics_weight": stage.loss_settings.physics_weight,
                **{f"loss/{name}": loss for name, loss in losses.items()},
                **{f"parameter/{name}": value for name, value in objective.estimates().items()},
            }
        )
        if (curves := objective.sketches()) and has_moved(curves, self.sketches):
            self.sketches.append({"step": step, "curves": curves})

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.strategy.root_device.type == "mps":
            raise InputError("the fit needs float64, which Apple's MPS lacks. Use accelerator='cpu'.")
        if any(parameter.dtype != torch.float64 for parameter in pl_module.parameters()):
            raise InputError("the normal equations need float64's 16 digits. Do not convert the module.")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop |= self.finished

    def progress(self) -> dict[str, Any]:
        """What a checkpoint must hold. The method saves it, so that it also loads without a Trainer."""
        state = {name: value for name, value in vars(self).items() if name in _SAVED}
        return {**state, "position": asdict(self.position)}

    def restore(self, progress: dict[str, Any]) -> None:
        vars(self).update(progress, position=Position(**upgraded_position(progress["position"])))


def _finite(losses: dict[str, float]) -> dict[str, float]:
    for name, loss in losses.items():
        if not math.isfinite(loss):
            raise FloatingPointError(f"the {name} loss is not finite")
    return losses
