"""Where training the K-PINN's encoder earns its cost: never trained, stopped by the rule, and always."""

import time
from unittest import mock

from _zoo import ZOO

import epikoop
from epikoop.methods import koopman_training

SLOW = True
UNTRAINED = {f"model.schedule.{stage}": None for stage in ("pretrain", "joint", "lbfgs")}


def fitted(table, config, keys):
    """The worst error from unseen starts with the seconds, and whether the encoder's training was stopped."""
    start = time.process_time()
    method = epikoop.fit(table, config, overrides=keys | {"model": "KPINN"}).method
    seconds = time.process_time() - start
    error = method.koopman.accuracy(method.region).unseen
    return f"{error:.1e} in {seconds:.0f} s", method.progress()["encoder_is_trained"]


def row(config, table=None):
    untrained, _ = fitted(table, config, UNTRAINED)
    default, was_stopped = fitted(table, config, {})
    with mock.patch.object(koopman_training, "_GOOD_ENOUGH", 0.0):
        always = fitted(table, config, {})[0] if was_stopped else "the default does not stop"
    return {"Config": f"`{config}`", "Untrained": untrained, "Default": default, "Never stopped": always}


def measure() -> list[dict]:
    epikoop.fit(config="mpox/pinn", overrides=UNTRAINED)  # pays for the imports
    of_the_zoo = (row(f"examples/{name}", animal.table(noise=0.03, seed=0)) for name, animal in ZOO.items())
    return [row("mpox/kpinn"), row("examples/hospital"), *of_the_zoo]
