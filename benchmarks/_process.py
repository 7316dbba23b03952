"""What a whole process costs. Its peak memory starts from its parent's, so call this from a small one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

EPIKOOP = (sys.executable, "-c", "from epikoop.cli.main import main; raise SystemExit(main())")
_MAXRSS_A_MEGABYTE = 1e6 if sys.platform == "darwin" else 1e6 / 1024


class Cost(NamedTuple):
    seconds: float  # of CPU time
    elapsed: float
    megabytes: float
    printed: str

    def columns(self):
        return {"CPU seconds": self.seconds, "Elapsed seconds": self.elapsed, "Peak MB": self.megabytes}


def run(*command):
    with tempfile.TemporaryFile("w+") as printed, tempfile.TemporaryFile("w+") as remarks:
        start = time.perf_counter()
        process = subprocess.Popen([str(word) for word in command], stdout=printed, stderr=remarks)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - start
        printed.seek(0)
        remarks.seek(0)
        if process.returncode:
            raise RuntimeError(f"{process.args} failed:\n{remarks.read()}")
        return Cost(
            usage.ru_utime + usage.ru_stime, elapsed, usage.ru_maxrss / _MAXRSS_A_MEGABYTE, printed.read()
        )


def jhu():
    return Path(os.environ["EPIKOOP_DATA"]) / "jhu"
