"""Every config of format 2 against the estimates that commit da95973 gave, and against that commit's time."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

NEEDS_DATA = SLOW = True
RELEASE = "da95973"
ROOT = Path(__file__).parents[1]
RECORDED = json.loads((ROOT / "tests/runs/format_2/shipped.json").read_text("utf-8"))
FILES = {
    "ebola_": "outbreaks/Ebola_outbreak_West_Africa_data.csv",
    "london": "outbreaks/measles_london.csv",
    "san_francisco": "outbreaks/curve-flu1918SF.txt",
    "school": "files/influenza_england_1978_school.csv",
    **dict.fromkeys(["germany", "morocco", "sweden"], "jhu"),
}
KEYS = {
    "surveillance": {"data": "data/simulated_counts.csv", "population": 2e6},
    "seasonal": {"data": "data/hub/time-series.csv", "location": "01", "disease": "influenza"},
}


def serve():
    """Fit each config that is named on the standard input, with whichever epikoop is on the path."""
    import epikoop

    epikoop.fit(config="mpox/pinn")  # the first fit imports
    for line in sys.stdin:
        name = line.strip()
        file = next((file for part, file in FILES.items() if part in name), None)
        real = {"data": Path(os.environ["EPIKOOP_DATA"], file)} if file else {}
        start = time.process_time()
        run = epikoop.fit(config=name, **KEYS.get(name, real))
        seconds = time.process_time() - start
        print(json.dumps([seconds, run.parameters.estimate.to_dict() or run.metrics]), flush=True)


def started(source):
    environment = os.environ | {"PYTHONPATH": str(source)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__], cwd=ROOT, env=environment, **pipes)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def measure() -> list[dict]:
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "src"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        with started(Path(folder, "src")) as released, started(ROOT / "src") as current:
            for name, recorded in RECORDED.items():
                before, now = [], []
                while len(before) < 5 and sum(before) < 3:  # by turns, since the machine's speed varies
                    before.append(ask(released, name)[0])
                    seconds, found = ask(current, name)
                    now.append(seconds)
                gap = max(abs(found[key] / value - 1) for key, value in recorded.items())
                rows.setdefault(name.partition("/")[0], []).append((gap, min(before), min(now)))
    return [
        {
            "Configs": f"`{family}`" + f", {len(own)} of them" * (len(own) > 1),
            "Largest gap of an estimate": f"{max(gap for gap, _, _ in own):.0e}",
            "CPU s then": sum(before for _, before, _ in own),
            "Ratio now": f"{sum(now for *_, now in own) / sum(before for _, before, _ in own):.2f}",
        }
        for family, own in rows.items()
    ]


if __name__ == "__main__":
    serve()
