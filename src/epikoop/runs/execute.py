"""Carrying out a config: in memory, or in a run folder that can be resumed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning import Callback
from lightning.fabric.utilities.rank_zero import rank_zero_only
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.image import imread

from epikoop.data.module import EpidemicData
from epikoop.data.reading.source import Reading
from epikoop.errors import InputError
from epikoop.files import write_text
from epikoop.inference.fit import Fit, conclude
from epikoop.methods.method import Method
from epikoop.runs.config import Config
from epikoop.runs.folder import check_continues, claimed, new_folder
from epikoop.runs.run import Run, write_results
from epikoop.training import checkpoints, ranks
from epikoop.training.progress import StageBar
from epikoop.training.trainer import train


def fit(
    data: pd.DataFrame | str | Path | None = None,
    config: str | Path = "surveillance",
    *,
    out: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    **data_options: Any,
) -> Run:
    """Fit a table or a file, by default as surveillance counts.

    `data_options` are the config's `data` keys, such as `population`. `overrides` holds any dotted keys,
    as on the command line. With `out`, a run folder is written there.
    """
    table = data if isinstance(data, pd.DataFrame) else None
    keys = {f"data.{name}": value for name, value in data_options.items()}
    if data is not None:
        keys |= {"data.simulation": None, "data.path": None if table is not None else data}
    settings = Config.load(config, {"trainer.enable_progress_bar": False, **keys, **(overrides or {})})
    return Run(in_memory(settings, table)) if out is None else in_folder(settings, Path(out), table=table)[0]


def in_memory(config: Config, table: pd.DataFrame | Reading | None = None) -> Fit:
    """Fit without writing anything."""
    method, data = config.modules(table)
    train(method, data, config.trainer)
    return conclude(method, data.background, config.intervals, config.seed_everything)


def in_folder(
    config: Config,
    folder: Path | None,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint: Path | None = None,
    table: pd.DataFrame | None = None,
) -> tuple[Run, Path]:
    """Fit and write a run folder. Raises `Interrupted` once a signal has had the checkpoint saved."""
    if resume and (overwrite or folder is None):
        raise InputError("--resume needs --out, and cannot go with --overwrite.")
    method, data = config.modules(table)
    if rank_zero_only.rank > 0:  # type: ignore[attr-defined]
        _train(config, method, data, folder or Path(), _start(folder, resume, checkpoint)[0])
        raise SystemExit(0)
    if checkpoint:
        check_continues(checkpoint, config, method.given)
    folder = folder or new_folder()
    within = checkpoint is not None and checkpoint.resolve().is_relative_to(folder.resolve())
    with claimed(folder, resume or within, overwrite and not within):
        start, warnings = _start(folder, resume, checkpoint)
        if start:
            check_continues(start, config, method.given)
        write_text(folder / "config.yaml", config.yaml())
        for events in folder.glob("events.out.tfevents.*"):
            events.unlink()  # the checkpoint's history is sent again, so that the curves are unbroken
        logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
        _train(config, method, data, folder, start, logger)
        result = conclude(method, data.background, config.intervals, config.seed_everything)
        result.warnings += warnings
        figures = write_results(run := Run(result), folder, config.intervals)
        if "fit" in figures:
            logger.experiment.add_image("fit", imread(figures["fit"])[..., :3], dataformats="HWC")
        logger.experiment.close()
    return run, folder


def _start(folder: Path | None, resume: bool, chosen: Path | None) -> tuple[Path | None, list[str]]:
    if (
        not chosen
        and resume
        and folder
        and any((folder / name).exists() for name in (checkpoints.LAST, checkpoints.PREVIOUS))
    ):
        return checkpoints.latest(folder)
    return chosen, []


def _train(
    config: Config,
    method: Method,
    data: EpidemicData,
    folder: Path,
    start: Path | None,
    logger: TensorBoardLogger | None = None,
) -> None:
    saver = checkpoints.Checkpointer(
        folder, method.schedule, config.trainer.checkpoint_seconds, {"config": config.plain()}
    )
    callbacks: list[Callback] = [
        saver,
        *([StageBar(method.schedule)] if config.trainer.enable_progress_bar else []),
    ]
    train(method, data, config.trainer, callbacks, logger, start)
    if ranks.count() > 1:
        torch.distributed.destroy_process_group()  # what follows is rank 0's alone
    if saver.stopped_by:
        raise checkpoints.Interrupted(saver.stopped_by, folder)
