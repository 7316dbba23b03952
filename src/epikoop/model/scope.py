"""What the names in a model's formulas mean."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from epikoop.model.formula import Node, folded, parse

LIVING = "(living)"  # their sum counts as a state, under a name that no other can have


class Scope:
    """Reads formulas into trees whose names are of the kinds `state`, `parameter` and `time`.

    Args:
        states: The names of the model's states.
        define: Formulas by name, which take the place of that name.
        whole_rates: What the flows give as their rate or size. If that is just `pi` or `living`, it is a
            parameter, as any other lone name would be.
    """

    def __init__(
        self, states: Collection[str], define: Mapping[str, str], whole_rates: Collection[str]
    ) -> None:
        usual = {"pi": Node("number", name="pi", number=math.pi), "living": Node("state", name=LIVING)}
        self._meanings = {name: node for name, node in usual.items() if name not in whole_rates}
        self._meanings["t"] = Node("time", name="t")
        self._meanings |= {name: Node("state", name=name) for name in states}
        uses = {name: [n for n in parse(text).names("name") if n in define] for name, text in define.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            circle = " uses ".join(reversed(error.args[1]))
            raise ValueError(f"define goes in a circle: {circle}. Write one without the others.") from None
        for name in order:
            self._meanings[name] = self.read(define[name], f"define.{name}")

    def read(self, text: str, key: str) -> Node:
        """`key` is where the formula stands in the config."""

        def resolved(node: Node) -> Node:
            if node.kind == "name":
                return self._meanings.get(node.name) or replace(node, kind="parameter")
            operands = tuple(map(resolved, node.operands))
            return folded(replace(node, operands=operands, where=f"{key}: {node.where}"))

        return resolved(parse(text))
