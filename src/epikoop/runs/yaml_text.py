"""YAML from anyone, as text in lists and mappings. What would take long to build is refused first."""

from typing import Any

import yaml

from epikoop.errors import InputError

DEEPEST = 30
_MOST_VALUES, _MOST_LETTERS = 20_000, 1_000_000  # once the aliases are written out
_TAG = "tag:yaml.org,2002:"
_STRUCTURE, _TYPED = ("null", "merge", "map", "seq", "str"), ("bool", "int", "float", "timestamp")


def parse_yaml(text: str, place: str) -> Any:
    """`place` names the file or flag in a refusal."""
    try:
        return yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = error.note or "Correct the YAML; indent with spaces."
        raise InputError(f"{place}{line}: {error.problem}. {remedy}") from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise InputError(f"{place} is not YAML text. Save it as UTF-8.") from None


def decoded(raw: bytes) -> str:
    try:
        text = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # from a Windows editor
    return text.replace("\xa0", " ")  # from a web page; YAML would take no-break spaces for letters


class _TextLoader(yaml.SafeLoader):
    """Leaves every value as text for its key to convert. YAML would read Norway's `NO` as false."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._deepest = self._values = self._letters = 0
        self._sizes: dict[int, tuple[int, int, int]] = {}  # the values, letters and depth of a whole node

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        return tag if tag.removeprefix(_TAG) in _STRUCTURE else f"{_TAG}str"

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Counts an alias as all that it stands for."""
        event = self.peek_event()
        if isinstance(event, yaml.AliasEvent):
            node = super().compose_node(parent, index)
            if id(node) not in self._sizes:
                raise _refusal("an alias is inside what it stands for", "Write the value out.", event)
            self._count(*self._sizes[id(node)], event)
            return node
        values, letters, deepest = self._values, self._letters, self._deepest
        self._deepest = 0
        self._count(1, len(getattr(event, "value", "")), 1, event)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        self._sizes[id(node)] = self._values - values, self._letters - letters, self._deepest - self._depth
        self._deepest = max(self._deepest, deepest)
        self._check_tag(node)
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if not isinstance(key, yaml.ScalarNode):
                raise _refusal("a key is a list or a mapping", "Make it a name.", key)
            if key.value in seen:
                raise _refusal(f"the key {key.value!r} is there twice", "Remove one.", key)
            seen.add(key.value)
        return super().construct_mapping(node, deep)

    def _count(self, values: int, letters: int, depth: int, event: Any) -> None:
        self._values += values
        self._letters += letters
        self._deepest = max(self._deepest, self._depth + depth)
        if self._deepest > DEEPEST:
            raise _refusal(f"it is nested more than {DEEPEST} deep", "No key needs that.", event)
        if self._values > _MOST_VALUES or self._letters > _MOST_LETTERS:
            problem = "it is too large for a config, once any aliases are written out"
            remedy = f"Keep to {_MOST_VALUES:,} values, and give data with --data.path."
            raise _refusal(problem, remedy, event)

    def _check_tag(self, node: Any) -> None:
        name = node.tag.removeprefix(_TAG)
        if name in _STRUCTURE:
            return
        if name not in _TYPED or not isinstance(node, yaml.ScalarNode) or len(node.value) > 100:
            raise _refusal(f"the tag {name[:60]!r} has no use here", "Remove it.", node)
        try:
            self.yaml_constructors[node.tag](self, node)
        except (LookupError, AttributeError, ValueError):
            raise _refusal(f"{node.value!r} is no {name}", f"Correct it, or remove !!{name}.", node) from None


def _refusal(problem: str, remedy: str, where: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=where.start_mark, note=remedy)
