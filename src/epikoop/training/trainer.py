"""A Lightning Trainer set up for the schedule: float64, quiet, and stopped by the schedule alone."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import torch
from lightning import Callback, LightningDataModule, Trainer
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.loggers import Logger
from pydantic import Field, PositiveInt, field_validator

from epikoop.errors import InputError
from epikoop.options import Options
from epikoop.training.objective import Objective


class TrainerOptions(Options):
    accelerator: Literal["auto", "cpu", "cuda", "gpu"] = "auto"
    devices: PositiveInt = 1
    num_nodes: PositiveInt = 1
    strategy: Literal["auto", "ddp"] = "auto"
    precision: str = "64-true"
    threads: PositiveInt = 1  # the matrices are small, so more threads help only on windows of years
    checkpoint_seconds: float = Field(60.0, ge=0)
    enable_progress_bar: bool = True

    @field_validator("precision")
    @classmethod
    def _needs_float64(cls, precision: str) -> str:
        if precision not in ("64", "64-true"):
            raise ValueError("the normal equations need float64's 16 digits, and float32 has 7. Use 64-true.")
        return "64-true"


def train(
    method: Objective,
    data: LightningDataModule,
    options: TrainerOptions,
    callbacks: list[Callback] | None = None,
    logger: Logger | None = None,
    checkpoint: Path | None = None,
) -> Trainer:
    """Run the method's schedule, from `checkpoint` if there is one."""
    # Lightning's own "auto" would pick Apple's MPS, which has no float64.
    on_gpu = torch.cuda.is_available() if options.accelerator == "auto" else options.accelerator != "cpu"
    if on_gpu and torch.cuda.device_count() < options.devices:
        raise InputError(
            f"trainer: {options.devices} GPU(s) wanted, but {torch.cuda.device_count()} found. "
            "Lower --trainer.devices, or set --trainer.accelerator cpu."
        )
    torch.set_num_threads(options.threads)
    with _quiet():
        trainer = Trainer(
            accelerator="cuda" if on_gpu else "cpu",
            devices=options.devices,
            num_nodes=options.num_nodes,
            strategy=options.strategy,
            precision="64-true",
            max_epochs=-1,
            callbacks=callbacks,
            logger=logger or False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(method, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    return trainer


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's tips concern large networks on batches of data, which this is not."""
    levels = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    try:
        for log in levels:
            log.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)
