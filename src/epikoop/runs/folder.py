"""A run folder: who may write in it, and whether it can be continued."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from epikoop.data.observations import Observations
from epikoop.errors import InputError
from epikoop.runs.config import Config
from epikoop.training import checkpoints

LOGS = Path("lightning_logs")
_OURS = (
    "config.yaml",
    "checkpoints",
    "results.json",
    "trajectory.csv",
    "forecast.csv",
    "spectrum.csv",
    "report.html",
)
_MAY_CHANGE = ("trainer.", "intervals.", "data.path")  # between a stop and its resumption


def new_folder(prefix: str = "version") -> Path:
    """A folder under lightning_logs/ that nobody else has taken."""
    for number in count():
        try:
            (folder := LOGS / f"{prefix}_{number}").mkdir(parents=True)
        except FileExistsError:
            continue
        break
    return folder


@contextmanager
def claimed(folder: Path, resume: bool, overwrite: bool) -> Iterator[None]:
    """Hold the folder for this process. The system lets go of it if the process dies."""
    lock = FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is being written by another process. Wait, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"--out: cannot write in {folder} ({error.strerror}). Choose another folder."
        ) from None
    try:
        found = [folder / name for name in _OURS if (folder / name).exists()]
        if found and not (resume or overwrite):
            raise InputError(
                f"{folder} already holds a run. Continue it with --resume, replace it with --overwrite, "
                "or choose another --out."
            )
        for path in [*(found if overwrite else []), *folder.glob("**/.partial-*")]:
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        yield
    finally:
        lock.release()


def check_continues(path: Path, config: Config, observations: Observations) -> None:
    """Refuse a checkpoint that belongs to other settings or data."""
    checkpoint = checkpoints.load(path)
    if "epikoop_run" not in checkpoint:
        raise InputError(f"{path} was saved by your own Trainer. Resume it there.")
    saved = Config.parse(checkpoint["epikoop_run"]["config"])
    changes = [c for c in _changes(saved.plain(), config.plain()) if not c.startswith(_MAY_CHANGE)]
    if not changes:
        before = Observations.parse(checkpoint["epikoop"]["observations"])
        old, new = ({s.name: s for s in given.streams} for given in (before, observations))
        changes = [
            f"the data for {name} changed" for name in sorted(old | new) if old.get(name) != new.get(name)
        ]
        changes += [
            f"the data's {c}"
            for c in _changes(*({**o.plain(), "streams": None} for o in (before, observations)))
        ]
    if changes:
        raise InputError(
            f"{path} belongs to another fit: {'; '.join(changes[:5])}. Undo that, or start afresh in another --out."
        )


def _changes(old: Any, new: Any, key: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _changes(old.get(name), new.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        yield f"{key} was {old}, and is now {new}"
