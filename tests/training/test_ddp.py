"""Two gloo ranks against one process."""

import multiprocessing
import os
import signal
import sys

import lightning
import psutil
import pytest
import torch

import epikoop
from epikoop.data.collocation import Collocation
from epikoop.runs.config import Config
from epikoop.training import checkpoints
from epikoop.training.trainer import train

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="binds gloo to Linux's loopback interface")

SMALL = {"data.simulation.days": 60, "data.horizon": 7, "data.simulation.noise": 0.02}
SMALL |= {f"model.schedule.{stage}.steps": 3 for stage in ("pretrain", "joint", "lbfgs")}
NARROW = {"kpinn": {"model.units": 4}, "fractional": {"model.rivals": False}}
TWO = {**SMALL, "trainer.devices": 2, "trainer.strategy": "ddp", "trainer.accelerator": "cpu"}
METHODS = ["pinn", "kpinn", "fractional", "least_squares", "edmd"]
# What torchrun would start twice. Each method is fitted whole, and again from the middle of its run.
RANK = """
import contextlib, os, shutil, lightning, torch
from epikoop.runs import run
from epikoop.runs.config import Config
from epikoop.runs.execute import in_folder
from epikoop.training.schedule import Schedule

os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", GROUP_RANK="0")
os.environ.update(TORCHELASTIC_RUN_ID="test", GLOO_SOCKET_IFNAME="lo")
os.chdir(folder)
torch.distributed.init_process_group("gloo", (folder / "meeting").as_uri(), rank=rank, world_size=2)
run.write_report = lambda *_: {}
advance = Schedule.advance

def keep_the_middle(schedule, method, optimizers, batch):
    torch.save(len(batch.times), f"points_{rank}")
    if batch.states:
        torch.save(batch.states.around, f"states_{rank}")
    if rank == 0 and (schedule.index, schedule.position.steps) == (min(2, len(schedule.stages) - 1), 1):
        shutil.copy(f"{name}/checkpoints/last.ckpt", f"{name}.ckpt")
    advance(schedule, method, optimizers, batch)

for name in methods:
    config = Config.load(f"mpox/{name}", {**keys, **narrow.get(name, {}), "trainer.checkpoint_seconds": 0})
    Schedule.advance = keep_the_middle
    with contextlib.suppress(SystemExit):
        in_folder(config, folder / name)
    Schedule.advance = advance
    torch.distributed.barrier()
    start = folder / (f"{name}/checkpoints/last.ckpt" if name == "edmd" else f"{name}.ckpt")
    with contextlib.suppress(SystemExit):
        in_folder(config, folder / f"{name}_resumed", checkpoint=start)
    torch.distributed.barrier()
"""


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["epikoop.runs.execute", "torch._dynamo"])
    names = {"folder": folder, "methods": METHODS, "keys": TWO, "narrow": NARROW}
    ranks = [context.Process(target=exec, args=(RANK, {**names, "rank": rank})) for rank in range(2)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(600)
        process.kill()
    assert [process.exitcode for process in ranks] == [0, 0]
    return folder


@pytest.mark.parametrize("name", METHODS)
def test_two_ranks_give_the_result_of_one_and_resume_exactly(name, launched):
    alone = epikoop.fit(config=f"mpox/{name}", overrides=SMALL | NARROW.get(name, {}))
    shared = epikoop.load(launched / name)
    assert shared.method.estimates() == pytest.approx(alone.method.estimates(), rel=1e-5)
    assert shared.trajectory.i.to_numpy() == pytest.approx(alone.trajectory.i.to_numpy(), rel=1e-4)
    for one, two in zip(alone.method.schedule.history, shared.method.schedule.history, strict=False):
        if one["stage"] != "levenberg_marquardt":  # whose path, but not its end, turns on the last digits
            assert two | {"stage": 0} == pytest.approx(one | {"stage": 0}, rel=1e-5)
    for file in ("results.json", "trajectory.csv"):
        assert (launched / f"{name}_resumed" / file).read_bytes() == (launched / name / file).read_bytes()
    assert len(list((launched / name).glob("events.*"))) == 1


def test_the_ranks_share_out_the_points(launched):
    points = len(Collocation.of(Config.load("mpox/edmd", SMALL).modules()[1].observations).times)
    assert [torch.load(launched / f"points_{rank}") for rank in range(2)] == [(points + 1) // 2, points // 2]
    first, second = (torch.load(launched / f"states_{rank}") for rank in range(2))
    assert len(first) == len(second) > 100
    assert not torch.equal(first, second)


def test_ranks_that_we_start_stop_together_and_leave_nothing_behind(tmp_path, monkeypatch, capfd):
    class Interrupt(lightning.Callback):
        def on_train_batch_start(self, trainer, method, *_):
            if method.schedule.index == 3:
                (other,) = others[:] = set(psutil.Process().children()) - before
                os.kill(other.pid, signal.SIGTERM)  # as SLURM sends it to every process
                signal.raise_signal(signal.SIGTERM)

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    config = Config.load("mpox/kpinn", TWO | NARROW["kpinn"])
    method, data = config.modules()
    before, others, heard = set(psutil.Process().children()), [], []
    saver = checkpoints.Checkpointer(tmp_path, method.schedule, 1e9, {"config": config.plain()})
    handler = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        with pytest.raises(SystemExit, match="143"):
            train(method, data, config.trainer, [Interrupt()], saver=saver)
    finally:
        signal.signal(signal.SIGTERM, handler)
    assert heard == [signal.SIGTERM]
    assert not others[0].is_running()
    assert not torch.distributed.is_initialized()
    assert capfd.readouterr() == ("", "")

    method, data = config.modules()  # one device carries on from two
    train(method, data, Config().trainer, checkpoint=tmp_path / checkpoints.LAST)
    alone = epikoop.fit(config="mpox/kpinn", overrides=SMALL | NARROW["kpinn"])
    assert method.estimates() == pytest.approx(alone.method.estimates(), rel=1e-5)
