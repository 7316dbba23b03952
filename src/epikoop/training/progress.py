"""Watching a fit: curves in TensorBoard, and a bar on the screen."""

from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column

from epikoop.training.schedule import Schedule
from epikoop.training.stages import Stage

EVENTS = "events.out.tfevents.*.epikoop"


class EventFile(Logger):
    """The one TensorBoard file of a run folder. Lightning's logger would add an hparams.yaml."""

    name, version = "epikoop", ""

    def __init__(self, folder: Path) -> None:
        from torch.utils.tensorboard import SummaryWriter  # slow to load, and many fits write nothing

        for earlier in folder.glob(EVENTS):
            earlier.unlink()  # the checkpoint's history is sent again, so that the curves are unbroken
        suffix = Path(EVENTS).suffix
        self.writer = SummaryWriter(
            str(folder.absolute()), purge_step=0, flush_secs=10, filename_suffix=suffix
        )

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        for name, value in metrics.items():
            self.writer.add_scalar(name, value, step)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """They are in config.yaml."""

    def finalize(self, status: str) -> None:
        self.writer.flush()


class TensorBoardCurves(Callback):
    """Sends the schedule's history to the Trainer's loggers. A resumed run sends all of it again."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._sent = schedule, 0

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for row in self._schedule.history[self._sent :]:
            scalars = {name: value for name, value in row.items() if name not in ("step", "stage")}
            for logger in trainer.loggers:
                logger.log_metrics(scalars, step=row["step"])
        self._sent = len(self._schedule.history)


class StageBar(Callback):
    """Shows the stage, loss and rates, and leaves a line for each stage that says why it stopped."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        console = Console(stderr=True, markup=False, highlight=False)
        columns = (
            TextColumn("{task.description}"),
            BarColumn(10),
            TimeElapsedColumn(),
            TextColumn("{task.fields[now]}", markup=False, table_column=Column(no_wrap=False)),
        )
        self._bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
        self._task = self._bar.add_task("", now="")
        self._told = len(self._schedule.endings)
        self._bar.start()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        schedule = self._schedule
        if not schedule.history:
            return
        row = schedule.history[-1]
        loss = f"loss {row['loss/total']:.4g}"
        for ending, stage in list(zip(schedule.endings, schedule.stages, strict=False))[self._told :]:
            reason = "converged after" if ending["reason"] == "converged" else "used its"
            steps = f"{ending['steps']:,} step{'s' * (ending['steps'] != 1)}"
            self._bar.console.print(f"{_title(stage)}: {reason} {steps}, {loss}", soft_wrap=True)
        self._told = len(schedule.endings)
        if not schedule.finished:
            stage = schedule.stages[schedule.index]
            rates = [f"{key.partition('/')[2]} {row[key]:.4g}" for key in row if key.startswith("parameter/")]
            self._bar.update(
                self._task,
                description=stage.name,
                completed=schedule.position.steps,
                total=stage.options.steps,
                now="  ".join([loss, *rates]),
            )

    def teardown(self, *_: Any, **__: Any) -> None:
        if hasattr(self, "_bar") and not self._bar.disable:
            self._bar.stop()

    on_exception = teardown


def _title(stage: Stage) -> str:
    weighted = stage.name == "levenberg_marquardt" and "physics" in stage.focus.terms
    return f"{stage.name}, physics weight {stage.focus.physics_weight:g}" if weighted else stage.name
