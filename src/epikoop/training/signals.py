"""Stopping on SIGTERM, Ctrl-C or SIGUSR1 without losing work. This must load before torch does."""

import atexit
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_REQUEUE = getattr(signal, "SIGUSR1", None)  # Windows has none
_STOPS = [number for number in (signal.SIGTERM, signal.SIGINT, _REQUEUE) if number]
_SHOW_CURSOR = "\x1b[?25h"  # a progress bar hides it


class Postponed:
    """Within this block a signal is only noted. At its end, the signal takes its usual effect."""

    def __enter__(self) -> "Postponed":
        self.received = 0
        self._before = _handlers()
        self.listen()
        return self

    def listen(self) -> None:
        for number, before in self._before.items():
            signal.signal(number, before if before == signal.SIG_IGN else self._note)

    def _note(self, number: int, _: Any) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self.received = self.received or number

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        _install(self._before)
        # A failed save must not pass for an orderly stop.
        if self.received and not isinstance(error, OSError):
            signal.raise_signal(self.received)
            raise SystemExit(128 + self.received)  # the program's own handler let it pass


@contextmanager
def exit_at_once(advice: Callable[[], str]) -> Iterator[None]:
    """End the process on a signal, with 128 plus its number. SIGUSR1 also requeues a SLURM job.

    Files are written atomically, so nothing needs unwinding. An exception would be less sure: raised at a
    random place in an import or a finaliser, it can be swallowed.
    """

    def stop(number: int, _: Any) -> None:
        ignore()
        requeued = _requeue() if number == _REQUEUE and "SLURM_JOB_ID" in os.environ else ""
        message = f"Stopped by {signal.Signals(number).name}. {requeued}{advice()}\n"
        with suppress(OSError):
            os.write(2, os.fsencode(f"{_SHOW_CURSOR}\n{message}" if os.isatty(2) else message))
        os._exit(128 + number)

    before = _handlers()
    _install({number: stop for number, handler in before.items() if handler != signal.SIG_IGN})
    try:
        yield
    finally:
        _install(before)
        atexit.register(ignore)  # torch takes a second to unload, and by then the work is done


def ignore() -> None:
    _install(dict.fromkeys(_STOPS, signal.SIG_IGN))


def _requeue() -> str:
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # one task's plain id is also that of the whole array
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, timeout=60, capture_output=True, text=True)
    except (OSError, subprocess.SubprocessError) as error:
        reason = str(getattr(error, "stderr", None) or error).strip()
        if "pending" not in reason:  # every task asks, and all but the first find it done
            return f"`scontrol requeue {job}` failed ({reason}). "
    return f"Job {job} is requeued. "


def _handlers() -> dict[int, Any]:
    if threading.current_thread() is not threading.main_thread():
        return {}  # only the main thread gets signals
    return {number: handler for number in _STOPS if (handler := signal.getsignal(number)) is not None}


def _install(handlers: dict[int, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, handler)
