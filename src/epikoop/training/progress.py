"""Watching a fit: curves in TensorBoard, and a bar on the screen."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from matplotlib.image import imread
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams
from torch.utils.tensorboard.summary import image as image_summary

from epikoop.training.objective import POLISH
from epikoop.training.schedule import REFINED, RESTARTED, TOO_COARSE, Schedule
from epikoop.training.sketches import pixels_of

EVENTS = "events.out.tfevents.*.epikoop"
_REASONS = {
    "converged": "converged after",
    "max_steps": "used its",
    RESTARTED: "went on from a better start after",
    REFINED: "went on to a finer grid after",
    TOO_COARSE: "found its grid too coarse after",
}


class EventFile(Logger):
    """The one TensorBoard file of a run folder.

    Lightning's logger would add an hparams.yaml, and writes from a thread that dies noisily on a full disk.
    """

    name, version = "epikoop", ""

    def __init__(self, folder: Path) -> None:
        for earlier in folder.glob(EVENTS):
            earlier.unlink()  # the checkpoint's history is sent again, so that the curves are unbroken
        self._path = folder / EVENTS.replace("*", str(int(time.time())))
        self._write(file_version="brain.Event:2")
        self._write(session_log=SessionLog(status=SessionLog.START))  # an open TensorBoard starts over

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        values = [Summary.Value(tag=name, simple_value=value) for name, value in metrics.items()]
        self._write(step=step, summary=Summary(value=values))

    def log_figure(self, png: Path) -> None:
        height, width, channels = imread(png).shape
        image = Summary.Image(
            height=height, width=width, colorspace=channels, encoded_image_string=png.read_bytes()
        )
        self._write(summary=Summary(value=[Summary.Value(tag=png.stem, image=image)]))

    def add_image(self, tag: str, pixels: np.ndarray, step: int = 0, dataformats: str = "HWC") -> None:
        """As TensorBoard's own writer has it."""
        self._write(step=step, summary=image_summary(tag, pixels, dataformats=dataformats))

    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        """With the last total loss as their result."""
        settings = pd.json_normalize(dict(params), sep="/").to_dict("records")[0]
        plain = {
            key: value if isinstance(value, int | float) else str(value) for key, value in settings.items()
        }
        experiment, start, _end = hparams(plain, {"loss/total": 0})
        for summary in (experiment, start):
            self._write(summary=summary)

    def _write(self, **event: Any) -> None:
        with self._path.open("ab") as file:
            RecordWriter(file).write(Event(wall_time=time.time(), **event).SerializeToString())


class TensorBoardCurves(Callback):
    """Sends the schedule's history to the Trainer's loggers. A resumed run sends all of it again."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._sent, self._drawn = schedule, 0, 0

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        history = self._schedule.history
        for index, row in enumerate(history[self._sent :], self._sent):
            if index and row["step"] == history[index - 1]["step"]:
                continue  # a stage's start is the end of the one before, and a curve has one value a step
            scalars = {name: value for name, value in row.items() if name not in ("step", "stage")}
            for logger in trainer.loggers:
                logger.log_metrics(scalars, step=row["step"])
        self._sent = len(history)
        if trainer.is_global_zero:
            self._draw([getattr(logger, "experiment", logger) for logger in trainer.loggers])

    def _draw(self, writers: list[Any]) -> None:
        sketches = self._schedule.sketches
        for writer in (writer for writer in writers if hasattr(writer, "add_image")):
            for sketch in sketches[self._drawn :]:
                for title, curve in sketch["curves"].items():
                    writer.add_image(
                        f"networks/{title}", pixels_of(*curve), sketch["step"], dataformats="HWC"
                    )
        self._drawn = len(sketches)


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
        for ending in schedule.endings[self._told :]:
            reason = _REASONS[ending["reason"]]
            steps = "1 step" if ending["steps"] == 1 else f"{ending['steps']:,} steps"
            self._bar.console.print(f"{_title(row)}: {reason} {steps}, {loss}", soft_wrap=True)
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


def _title(row: dict[str, Any]) -> str:
    """Of the stage that wrote this row of the history."""
    weighted = row["stage"] == POLISH and "loss/physics" in row
    return f"{row['stage']}, physics weight {row['physics_weight']:g}" if weighted else row["stage"]
