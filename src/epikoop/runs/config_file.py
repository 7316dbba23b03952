"""Reading a config's YAML and laying `--any.key VALUE` over it. Nothing here runs code or needs torch."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from epikoop.errors import InputError, suggest

_PACKAGED = Path(__file__).parents[1] / "configs"
_MOST_BYTES = 1_000_000


class _TextLoader(yaml.SafeLoader):
    """Leaves every value as text for its key to convert. YAML would read Norway's `NO` as false."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        return tag if tag.endswith((":null", ":merge", ":map", ":seq")) else "tag:yaml.org,2002:str"

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for place, (key, _) in enumerate(node.value):
            if key.value in keys[:place]:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value!r} is there twice", problem_mark=key.start_mark
                )
        return super().construct_mapping(node, deep)


def read_config(name: str | Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of the file or packaged config `name`, with dotted `overrides` in place."""
    path = _find(name)
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is too large to be a config. Give data with --data.path.")
    # Text pasted from a web page has no-break spaces, which YAML would take for letters.
    values = _parse(_decoded(path.read_bytes()).replace("\xa0", " "), str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path} holds no keys. A config has the sections model and data.")
    config: dict[str, Any] = {}
    for key, value in values.items():
        _set(config, str(key), value)
    data = config.get("data")
    if isinstance(data, dict) and isinstance(data.get("path"), str) and (path.parent / data["path"]).exists():
        data["path"] = str(path.parent / data["path"])
    for key, value in overrides.items():
        _set(config, key, value)
    return config


def parse_overrides(words: Sequence[str]) -> dict[str, Any]:
    """`--a.b 1 --c={d: 2}` as a mapping. Only lists, mappings and null are read as YAML."""
    overrides, rest = {}, iter(words)
    for word in rest:
        key, equals, text = word.removeprefix("--").partition("=")
        if not word.startswith("--"):
            raise InputError(
                f"unexpected {word!r}. Write options as --key VALUE, and quote values with spaces."
            )
        if not equals and ((text := next(rest, "--")).startswith("--")):
            raise InputError(f"{word} has no value. Write it as {word} VALUE.")
        overrides[key] = _parse(text, word) if text.startswith(("{", "[")) or text == "null" else text
    return overrides


def _find(name: str | Path) -> Path:
    if Path(name).is_file():
        return Path(name)
    packaged = {
        path.relative_to(_PACKAGED).with_suffix("").as_posix(): path
        for path in sorted(_PACKAGED.rglob("*.yaml"))
    }
    short = Path(name).as_posix().removeprefix("configs/").removesuffix(".yaml")
    if short not in packaged:
        raise InputError(
            f"--config: {name} is neither a file nor a packaged config. {suggest(short, packaged)}"
        )
    return packaged[short]


def _decoded(raw: bytes) -> str:
    try:
        return raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")  # from a Windows editor


def _parse(text: str, place: str) -> Any:
    try:
        return yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{place}{line}: {error.problem}. Correct the YAML; indent with spaces.") from None
    except (yaml.YAMLError, RecursionError, ValueError):
        raise InputError(f"{place} is not YAML text. Save it as UTF-8.") from None


def _set(config: dict[str, Any], key: str, value: Any) -> None:
    """Mappings merge. As in LightningCLI, `model: NAME` and `model.KEY` are short for its two parts."""
    path = key.split(".")
    if path == ["model"] and isinstance(value, str):
        path = ["model", "class_path"]
    elif path == ["model"] and isinstance(value, dict):
        for name, part in value.items():
            _set(config, f"model.{name}", part)
        return
    elif path[0] == "model" and path[1:] and path[1] not in ("class_path", "init_args"):
        path.insert(1, "init_args")
    for name in path[:-1]:
        config[name] = dict(config[name]) if isinstance(config.get(name), dict) else {}  # an alias shares it
        config = config[name]
    before: Any = config.get(path[-1])
    merges = (
        isinstance(before, dict) and isinstance(value, dict) and path[-1] not in ("columns", "initial_state")
    )
    config[path[-1]] = {**before, **value} if merges else value
