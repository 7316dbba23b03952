"""Run all the benchmarks, or those named, and rewrite their tables in docs/.

A benchmark is a file here with a `measure()` that returns rows. It may set `NEEDS_DATA` or `SLOW`.
Its table stands between `<!-- benchmark: NAME -->` and `<!-- end -->` on any page.
"""

import argparse
import multiprocessing
import os
import re
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

from epikoop.files import write_text

HERE = Path(__file__).resolve().parent
THREADS = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
NAMES = [path.stem for path in sorted(HERE.glob("[a-z]*.py")) if path.stem != "run"]


def measure(name, asked_for):
    """The benchmark's rows, or why it is skipped."""
    benchmark = import_module(name)
    if getattr(benchmark, "NEEDS_DATA", False) and not os.environ.get("EPIKOOP_DATA"):
        return "it needs real counts. Set EPIKOOP_DATA, as docs/results.md describes."
    if getattr(benchmark, "SLOW", False) and not asked_for:
        return f"it is slow. Ask for it by name: python benchmarks/run.py {name}"
    return benchmark.measure()


def cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if type(value) is int else str(value)


def table(rows):
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, ["---"] * len(headings), *([cell(row.get(h)) for h in headings] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def publish(name, text):
    marked = re.compile(rf"(<!-- benchmark: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in sorted(HERE.parent.glob("docs/*.md")):
        rewritten, found = marked.subn(lambda match: match[1] + text + match[2], page.read_text("utf-8"))
        if found:
            write_text(page, rewritten)
            print(f"{name}: rewrote its table in docs/{page.name}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}. Choose from {', '.join(NAMES)}.")
    os.environ.update(THREADS)
    failed = []
    for name in names or NAMES:
        print(f"\n{name}: running", flush=True)
        try:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                rows = process.submit(measure, name, name in names).result()
        except Exception:
            traceback.print_exc()
            failed.append(name)
            continue
        if isinstance(rows, str):
            print(f"{name}: skipped, because {rows}")
        else:
            print(table(rows), end="")
            publish(name, table(rows))
    return f"failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
