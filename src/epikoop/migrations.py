"""Bringing what an earlier release stored up to the current format."""

from collections.abc import Mapping
from typing import Any

FORMAT = 3


def upgraded_method(name: str, options: dict[str, Any], version: int) -> dict[str, Any]:
    """The options that give a method of that name the meaning which `options` had in that format."""
    if name == "FractionalPINN" and "basis" not in options:  # it had neither splines nor rivals
        options = {"basis": "tanh", "rivals": False} | options
    if version >= 2:
        return _with_evidence_as_it_was(options)
    # In format 1, Adam and L-BFGS stepped on the weights as they are. The K-PINN had only the flow,
    # and the PINN only tanh units.
    implied: dict[str, dict[str, Any]] = {"KPINN": {"latent": "flow"}, "PINN": {"basis": "tanh"}}
    upgraded = implied.get(name, {}) | options
    if isinstance(schedule := options.get("schedule"), dict):
        upgraded["schedule"] = schedule | {
            stage: {"precondition": False, **schedule[stage]}
            for stage in ("pretrain", "joint", "lbfgs")
            if isinstance(schedule.get(stage), dict)
        }
    return upgraded


def has_earlier_priors(stored_config: str) -> bool:
    """Whether a written-out config has a drift that lacks `normalised_by`, and so the priors of its day."""
    return "switching" in stored_config and "normalised_by" not in stored_config


def _with_evidence_as_it_was(options: dict[str, Any]) -> dict[str, Any]:
    """Walks that were stored without `normalised_by` were weighed by their own scales alone."""
    if not isinstance(rates := options.get("rates"), dict):
        return options
    for name, rate in rates.items():
        drift = rate.get("drift") if isinstance(rate, dict) else None
        if isinstance(drift, dict) and drift.get("alternatives"):
            return options | {"rates": rates | {name: rate | {"drift": {"normalised_by": "walk"} | drift}}}
    return options


def upgraded_weights(
    stored: Mapping[str, Any], built: Mapping[str, Any], curves: list[str]
) -> dict[str, Any]:
    """A method's weights of format 1 or 2, under the keys of the module that was `built` for the same fit.

    They had the `curves` by their position. Of the noise, they had the floors of the measured levels, which
    came first, and the dispersions of the rest.
    """
    renamed = {"initial_centre": "initial_prior.centre", "initial_sd": "initial_prior.sd"}
    for place, name in enumerate(curves):
        renamed[f"curves.{place}.knots"] = f"curves.{name}.knots"
        renamed[f"curves.{place}.log_value"] = f"curves.{name}.coefficients"
    weights = {renamed.get(key, key): value for key, value in stored.items()}
    weights |= {key: built[key].clone() for key in ("sizes", "likelihood.floor", "likelihood.sd")}
    if (offsets := weights.get("koopman.solved_offsets")) is not None:  # an operator of mass action
        weights["koopman.solved_sizes"] = offsets.new_ones(offsets.shape)
        weights |= {f"koopman.solved_{name}": offsets[:0] for name in ("probes", "projection")}
    floors, dispersions = weights.pop("likelihood.floors"), weights.pop("likelihood.dispersion")
    weights["likelihood.floor"][: len(floors)] = floors
    weights["likelihood.sd"][len(floors) :] = dispersions
    return weights


def upgraded_position(position: dict[str, Any]) -> dict[str, Any]:
    """Where a stage stands. Format 1 had another name for the scale of its steps."""
    return {"step_scale" if name == "caution" else name: value for name, value in position.items()}


def upgraded_config(values: dict[str, Any]) -> dict[str, Any]:
    """A config that states no format is taken to be current."""
    if (version := str(values.get("format"))) not in ("1", "2", "3"):
        return values
    model = values.get("model") or {}
    name = str(model.get("class_path", "KPINN")).removeprefix("epikoop.")
    options = upgraded_method(name, model.get("init_args") or {}, int(version))
    return values | {"format": FORMAT, "model": model | {"init_args": options}}
