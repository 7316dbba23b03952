"""Watching a fit: curves in TensorBoard, and a bar on the screen."""

from typing import Any

from lightning import Callback, LightningModule, Trainer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from epikoop.training.schedule import Schedule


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
        console = Console(stderr=True, quiet=not trainer.is_global_zero, markup=False, highlight=False)
        columns = (
            TextColumn("{task.description}"),
            BarColumn(12),
            TimeElapsedColumn(),
            TextColumn("{task.fields[now]}"),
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
        rates = (
            f"{name.split('/')[1]} {value:.4g}"
            for name, value in row.items()
            if name.startswith("parameter/")
        )
        now = "  ".join([f"loss {row['loss/total']:.4g}", *rates])
        for ending in schedule.endings[self._told :]:
            reason = "converged after" if ending["reason"] == "converged" else "used its"
            self._bar.console.print(
                f"{ending['stage']}: {reason} {ending['steps']} steps; {now}", soft_wrap=True
            )
        self._told = len(schedule.endings)
        if not schedule.finished:
            stage = schedule.stages[schedule.index]
            steps = {"completed": schedule.position.steps, "total": stage.options.steps}
            self._bar.update(self._task, description=stage.name, now=now, **steps)

    def teardown(self, *_: Any, **__: Any) -> None:
        if hasattr(self, "_bar") and not self._bar.disable:
            self._bar.stop()

    on_exception = teardown
