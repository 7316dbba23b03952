import numpy as np
import pandas as pd
import pytest
import torch

import epikoop
from epikoop.errors import InputError


def test_a_start_just_below_zero_moves_the_trajectory():
    """Otherwise the loss is flat where its derivative says it is not, and the search stalls."""
    simulation = {"rates": {"beta": 0.5, "gamma": 0.2}, "initial_state": {"i": 0.01}, "days": 30}
    data = epikoop.EpidemicData(simulation={"dynamics": "SIR", **simulation})
    method = epikoop.LeastSquares(dynamics="SIR").build(data.observations)
    below, times = method.floor[2].item() / 2, torch.tensor([0.0, 10.0], dtype=torch.float64)
    recovered = []
    for start in (0, -below):
        method.initial_logits.data = method.logits(times.new_tensor([0.99 - start, 0.01, start]))
        recovered.append(method(times)[:, 2].detach())
    assert (recovered[0] - recovered[1]).tolist() == pytest.approx([below, below], rel=0.05)


def test_many_groups_are_refused_before_they_fill_the_memory():
    index = pd.MultiIndex.from_product(
        [[f"R{k}" for k in range(50)], pd.date_range("2024-01-01", periods=70)], names=["region", "date"]
    )
    counts = np.random.default_rng(0).poisson(50, len(index))
    table = pd.DataFrame({"new_cases": counts, "population": 1e6}, index).reset_index()
    data = epikoop.EpidemicData(table, group_by="region")
    with pytest.raises(InputError, match="fewer days or groups, or use --model PINN"):
        epikoop.LeastSquares(dynamics="SEIRD").build(data.observations)
