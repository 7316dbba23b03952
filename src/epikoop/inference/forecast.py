"""Weekly totals after the cut-off, as quantiles in the hubverse model-output format."""

import numpy as np
import pandas as pd
import torch
from scipy.special import stdtrit

from epikoop.inference.laplace import Posterior, sd
from epikoop.methods.likelihood import shifted_counts
from epikoop.methods.method import Method
from epikoop.methods.sampler import Sampler

QUANTILES = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
_TAILS = 4  # Student's degrees of freedom: with normal tails, 95% intervals cover under 90% of real weeks


def target_of(stream: str) -> str:
    return {"cases": "inc case", "deaths": "inc death"}.get(stream, f"inc {stream}")


@torch.no_grad()
def forecast(method: Method, posterior: Posterior | None) -> pd.DataFrame | None:
    """Needs dated counts and a week of horizon. Without a posterior, only the counts' own noise spreads it."""
    observations = method.observations
    streams = [stream for stream in observations.forecast_weeks() if stream.values]
    if not streams or observations.first_date is None:
        return None
    sampler = Sampler(streams, observations, method.model)
    mean = method.expected(sampler).clamp(min=0)
    weeks = pd.DataFrame(
        [(s.name, week + 1) for s in streams for week in range(len(s.values))], columns=["stream", "horizon"]
    )
    dispersion = torch.tensor(weeks.stream.map(method.likelihood.dispersions).to_numpy())
    spread = torch.ones_like(mean)
    if posterior:
        # The mean's uncertainty joins the noise on the scale where the noise has sd 1.
        slope = ((mean + 1 / 8) / (1 + dispersion**2 * (mean + 1 / 8))).sqrt()
        noise = torch.tensor(weeks.stream.map(posterior.noise).to_numpy())
        spread = noise.hypot(slope * torch.tensor(sd(posterior.forecast)))
    gaps = spread[:, None] * torch.tensor(stdtrit(_TAILS, QUANTILES))
    values = shifted_counts(mean[:, None], dispersion[:, None], gaps).clamp(max=observations.population)

    rows = weeks.loc[weeks.index.repeat(len(QUANTILES))].reset_index(drop=True)
    cut_off = pd.Timestamp(observations.first_date) + pd.Timedelta(days=observations.last_day)
    return pd.DataFrame(
        {
            "reference_date": cut_off,
            "location": observations.location or "unnamed",
            "target": rows.stream.map(target_of),
            "horizon": rows.horizon,
            "target_end_date": cut_off + pd.to_timedelta(7 * rows.horizon, unit="D"),
            "output_type": "quantile",
            "output_type_id": np.tile(QUANTILES, len(weeks)),
            "value": values.flatten().numpy(),
        }
    )
