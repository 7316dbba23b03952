"""What ties a method to Lightning: its set-up, its steps, its hyperparameters and its checkpoint."""

import os
from collections.abc import Mapping
from typing import Any, Self

import torch
from lightning import Callback
from lightning.fabric.utilities.data import AttributeDict
from torch import Tensor

from epikoop.data.collocation import Collocation
from epikoop.data.observations import Observations, Stream
from epikoop.errors import InputError
from epikoop.migrations import FORMAT
from epikoop.observation.sampler import Sampler
from epikoop.training.objective import LossSettings, Objective
from epikoop.training.progress import TensorBoardCurves
from epikoop.training.schedule import Schedule
from epikoop.training.scoring import stream_errors

_PROGRESS = "epikoop"  # the key of `_progress` in a checkpoint


class Scheduled(Objective):
    """An objective that its `schedule` minimises.

    Sizes depend on the window, so the parameters exist only after `build`, which Lightning's `setup` calls.
    """

    options: Any
    schedule: Schedule
    given: Observations  # as `build` received them

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.save_hyperparameters()  # those of a subclass too
        self._parent_pid = os.getpid()
        self._trained_in_child = False

    def build(self, observations: Observations) -> Self:
        raise NotImplementedError

    def usable(self, streams: list[Stream]) -> list[Stream]:
        raise NotImplementedError

    def sampler_for(self, streams: list[Stream]) -> Sampler:
        raise NotImplementedError

    def expected(self, sampler: Sampler) -> Tensor:
        raise NotImplementedError

    @property
    def hparams_initial(self) -> AttributeDict:
        """What loggers and checkpoints are given: every option, as plain values."""
        return AttributeDict({**self.hparams, **self.options.plain()})

    @property
    def final_loss(self) -> LossSettings:
        """What the fit minimises in the end. Intervals and refits rest on it."""
        return self.schedule.stages[-1].loss_settings._replace(terms=self.term_names(gauss_newton=True))

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("64-true", "32-true"):  # the latter leaves our float64 alone
            raise InputError("trainer.precision: the fit needs float64. Use 64-true.")
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not hasattr(data, "observations"):
            raise InputError(f"trainer.{stage} needs the data as datamodule=epikoop.EpidemicData(...).")
        self._build_once(data.observations)

    def _build_once(self, observations: Observations) -> None:
        if not hasattr(self, "given"):
            self.build(observations)
        elif observations != self.given:
            raise InputError(
                f"this {type(self).__name__} or its checkpoint belongs to other data. "
                "Give it the same data, or make a new one and start afresh."
            )

    def configure_callbacks(self) -> list[Callback]:
        return [self.schedule, TensorBoardCurves(self.schedule)]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """One for each stage, so that a checkpoint pairs them up at any point."""
        optimizers = [stage.optimizer(self) for stage in self.schedule.stages]
        for optimizer in optimizers:
            optimizer.param_groups[0].setdefault("lr", 1.0)  # a Gauss-Newton step is taken whole
        return optimizers

    def training_step(self, batch: Collocation) -> None:
        optimizers = self.optimizers()
        self.schedule.advance(self, optimizers if isinstance(optimizers, list) else [optimizers], batch)
        if self.schedule.history and getattr(self.trainer, "wants_logged_metrics", True):
            # For callbacks. Loggers get the whole history from `TensorBoardCurves`, at the schedule's steps.
            latest = {name: value for name, value in self.schedule.history[-1].items() if "/" in name}
            self.log_dict(latest, logger=False, batch_size=1)

    def validation_step(self, batch: list[Stream]) -> None:
        """The errors on the fitted window. Held-out days are left to `test`, so that they steer no fit."""
        self._log_errors("val", batch)

    def test_step(self, batch: list[Stream]) -> None:
        self._log_errors("test", batch)

    def predict_step(self, batch: Tensor) -> Tensor:
        """The states on the days of the window and the horizon."""
        return self(batch)

    def _log_errors(self, prefix: str, streams: list[Stream]) -> None:
        streams = self.usable(streams)
        expected = self.expected(self.sampler_for(streams).to(self.device))
        errors = stream_errors(streams, expected.cpu().numpy(), self.given.population)
        named = {f"{prefix}/{name}": error for name, error in errors.items()}
        in_a_fit = self.trainer.state.fn == "fit"  # whose curves have steps of their own
        self.log_dict(named, logger=False if in_a_fit else None, batch_size=1, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hyper_parameters"] = dict(self.hparams_initial)
        checkpoint[_PROGRESS] = self._progress()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._build_once(Observations.parse(checkpoint[_PROGRESS]["observations"]))
        self.schedule.restore(checkpoint[_PROGRESS]["schedule"])

    def _progress(self) -> dict[str, Any]:
        """All that a trained method needs beside its weights. A subclass is stored as our own method."""
        ours = next(kind for kind in type(self).__mro__ if kind.__module__.startswith("epikoop."))
        return {
            "format": FORMAT,
            "method": ours.__name__,
            "observations": self.given.plain(),
            "schedule": self.schedule.progress(),
        }

    # Under ddp_spawn and ddp_fork, Lightning returns nothing but the state_dict to the parent process. The
    # module there has not been built, so the progress travels with it.

    def teardown(self, stage: str) -> None:
        self._trained_in_child = stage == "fit" and os.getpid() != self._parent_pid

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        weights = super().state_dict(*args, **kwargs)
        return weights | {_PROGRESS: self._progress()} if self._trained_in_child else weights

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if _PROGRESS in state_dict:
            self.on_load_checkpoint(dict(state_dict))
        weights = {name: value for name, value in state_dict.items() if name != _PROGRESS}
        return super().load_state_dict(weights, *args, **kwargs)
