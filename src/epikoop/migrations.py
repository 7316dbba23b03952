"""Bringing what an earlier release stored up to the current format."""

from typing import Any

FORMAT = 2


def upgraded_method(name: str, options: dict[str, Any], version: int) -> dict[str, Any]:
    """The options that give a method of that name the meaning which `options` had in that format."""
    if version >= 2:
        return options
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


def upgraded_position(position: dict[str, Any]) -> dict[str, Any]:
    """Where a stage stands. Format 1 had another name for the scale of its steps."""
    return {"step_scale" if name == "caution" else name: value for name, value in position.items()}


def upgraded_config(values: dict[str, Any]) -> dict[str, Any]:
    """A config that states no format is taken to be current."""
    if str(values.get("format")) != "1":
        return values
    model = values.get("model") or {}
    name = str(model.get("class_path", "KPINN")).removeprefix("epikoop.")
    options = upgraded_method(name, model.get("init_args") or {}, 1)
    return values | {"format": FORMAT, "model": model | {"init_args": options}}
