"""Checkpoints that survive a kill or a full disk, and a stop on request that loses nothing."""

import io
import os
import pickle
import signal
import subprocess
import threading
import time
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

from epikoop.errors import InputError
from epikoop.files import atomic
from epikoop.training import ranks
from epikoop.training.schedule import Schedule

FORMAT = 1
LAST, PREVIOUS = "checkpoints/last.ckpt", "checkpoints/previous.ckpt"
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGUSR1") if hasattr(signal, name)]


class _Damaged(InputError):
    pass


def load(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise _Damaged(f"{path}: there is no such checkpoint. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None  # torch.load does not look at the checksums
        checkpoint = torch.load(path, map_location="cpu", weights_only=True) if intact else {}
        version = checkpoint["epikoop"]["format"]
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, KeyError, TypeError, OSError):
        raise _Damaged(
            f"{path} is damaged, or is no epikoop checkpoint. Use another, or fit again."
        ) from None
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade epikoop."
        )
    return checkpoint


def latest(folder: Path) -> tuple[Path, list[str]]:
    """The newest whole checkpoint of a run, and a warning if that is not the last one."""
    try:
        load(folder / LAST)
    except _Damaged as damage:
        try:
            load(folder / PREVIOUS)
        except _Damaged:
            raise damage from None
        return folder / PREVIOUS, [f"{LAST} is damaged or missing, so {PREVIOUS} was used."]
    return folder / LAST, []


class Interrupted(Exception):
    """Training was stopped by a signal, after saving a checkpoint."""

    def __init__(self, number: int, folder: Path) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}, with a checkpoint saved.")
        self.signal, self.folder = number, folder


class Checkpointer(Callback):
    """Saves at the end of each stage, every `seconds`, and when a signal asks for a stop."""

    def __init__(self, folder: Path, schedule: Schedule, seconds: float, extra: dict[str, Any]) -> None:
        self._folder, self._schedule, self._seconds, self._extra = folder, schedule, seconds, extra
        self._signal = self.stopped_by = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._saved_at, self._saved_stage = time.monotonic(), -1
        if threading.current_thread() is threading.main_thread():
            # These replace Lightning's, which save in mid-step or not at all; it restores the originals.
            for number in _STOP_SIGNALS:
                signal.signal(number, lambda number, _: setattr(self, "_signal", number))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # The ranks see signals and clocks at different moments, but must act together.
        seen = [
            time.monotonic() - self._saved_at >= self._seconds,
            *(self._signal == n for n in _STOP_SIGNALS),
        ]
        due, *signalled = ranks.total(torch.tensor(seen, dtype=torch.int32, device=pl_module.device)).tolist()
        if due or any(signalled) or self._schedule.finished or self._schedule.index != self._saved_stage:
            self._save(trainer)
        if any(signalled):
            self.stopped_by = next(n for n, votes in zip(_STOP_SIGNALS, signalled, strict=True) if votes)
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        job = os.environ.get("SLURM_JOB_ID")
        if job and self.stopped_by == getattr(signal, "SIGUSR1", None) and trainer.is_global_zero:
            subprocess.run(["scontrol", "requeue", job], check=False)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["epikoop_run"] = self._extra

    def _save(self, trainer: Trainer) -> None:
        self._saved_at, self._saved_stage = time.monotonic(), self._schedule.index
        if not trainer.is_global_zero:
            return
        last = self._folder / LAST
        with atomic(last) as scratch:
            buffer = io.BytesIO()  # torch would turn a full disk's OSError into a RuntimeError
            torch.save(trainer._checkpoint_connector.dump_checkpoint(weights_only=False), buffer)
            scratch.write_bytes(buffer.getvalue())
            if last.exists() and zipfile.is_zipfile(last):
                with atomic(self._folder / PREVIOUS) as copy:
                    copy.write_bytes(last.read_bytes())
