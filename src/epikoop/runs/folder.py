"""A run folder: who may write in it, and which of its files are ours."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from epikoop.errors import InputError
from epikoop.files import numbered_folder, write_text
from epikoop.report.page import FIGURES
from epikoop.runs.config import Config
from epikoop.training import checkpoints
from epikoop.training.progress import EVENTS

LOGS = Path("lightning_logs")
_HEADING = "# The settings of this epikoop run, with every default written out.\n"
# Files go in this order, so that a kill on the way leaves a run that is unfinished, and never a wrong one.
_RESULTS = (
    "results.json",
    "trajectory.csv",
    "forecast.csv",
    "samples.csv",
    "nowcast.csv",
    "spectrum.csv",
    "networks.csv",
    "metrics.csv",
    "report.html",
    "figures/flows.svg",
    *(f"figures/{name}.png" for name in FIGURES),
)
_TRAINING = (EVENTS, checkpoints.PREVIOUS, checkpoints.LAST)
_OURS = (*_RESULTS, *(f"{place}{name}" for place in ("learner/", "") for name in _TRAINING), "config.yaml")
_SCRATCH = tuple(
    f"{place}.partial-[0-9]*" for place in ("", "checkpoints/", "figures/", "learner/checkpoints/")
)


def new_folder(prefix: str = "version") -> Path:
    """A folder under lightning_logs/ that nobody else has taken."""
    return numbered_folder(LOGS, prefix)


def check_flags(folder: Path | None, resume: bool, overwrite: bool) -> None:
    if resume and (overwrite or folder is None):
        raise InputError("--resume needs --out, and cannot go with --overwrite.")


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
        if _find(folder, _OURS) and not (resume or overwrite):
            raise InputError(
                f"{folder} already holds a run. Continue it with --resume, replace it with --overwrite, "
                "or choose another --out."
            )
        _remove(folder, _SCRATCH + (_OURS if overwrite else ()))
        yield
    finally:
        lock.release()


def check_harmless(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse a folder in which a run would replace its own input, or a file that no run wrote."""
    found = _find(folder, _OURS)
    config = folder / "config.yaml"
    for path in inputs:
        # A learner may be given by its folder, or by that of its run.
        files = [path, path / checkpoints.LAST, path / "learner" / checkpoints.LAST]
        learners = [file for file in files[1:] if file.resolve().parent.parent.name == "learner"]
        if {file.resolve() for file in (path, *learners)} & {ours.resolve() for ours in found}:
            raise InputError(f"--out: the run would replace its input {path}. Choose another folder.")
    marked = config.is_file() and config.read_bytes().startswith(_HEADING.strip().encode())
    if found and not (marked or checkpoints.exist(folder)):
        raise InputError(f"--out: {found[0]} belongs to no run, and would be lost. Choose another folder.")


def begin(folder: Path, config: Config) -> None:
    """Make way for the results of `config`."""
    _remove(folder, _RESULTS)
    write_text(folder / "config.yaml", _HEADING + config.yaml())


def changes(old: Any, new: Any, key: str = "") -> Iterator[str]:
    """What differs between two nests of settings, by dotted key."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from changes(old.get(name), new.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        yield f"{key} was {old}, and is now {new}"


def _find(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return [path for pattern in patterns for path in folder.glob(pattern)]


def _remove(folder: Path, patterns: Iterable[str]) -> None:
    for path in _find(folder, patterns):
        path.unlink(missing_ok=True)
