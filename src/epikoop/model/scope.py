"""What the names in a model's formulas mean."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from epikoop.model.formula import Node, folded, parse
from epikoop.model.network import Network, column_parameter, node_of

LIVING = "(living)"  # their sum counts as a state, under a name that no other can have


class Scope:
    """Reads formulas into trees whose names are of the kinds `state`, `parameter` and `time`.

    Args:
        states: The names of the model's states.
        define: Formulas by name, which take the place of that name.
        whole_rates: What the flows give as their rate or size. If that is just `pi` or `living`, it is a
            parameter, as any other lone name would be.
        networks: Unknown functions by name. An input that means nothing else is a column of the data.
    """

    def __init__(
        self,
        states: Collection[str],
        define: Mapping[str, str],
        whole_rates: Collection[str],
        networks: Mapping[str, Network] | None = None,
    ) -> None:
        networks = networks or {}
        usual = {"pi": Node("number", name="pi", number=math.pi), "living": Node("state", name=LIVING)}
        self._meanings = {name: node for name, node in usual.items() if name not in whole_rates}
        self._meanings["t"] = Node("time", name="t")
        self._meanings |= {name: Node("state", name=name) for name in states}
        uses = {name: parse(text).names("name") for name, text in define.items()}
        uses |= {name: network.inputs for name, network in networks.items()}
        uses = {name: tuple(other for other in used if other in uses) for name, used in uses.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            circle = " uses ".join(reversed(error.args[1]))
            key = "define" if networks.keys().isdisjoint(error.args[1]) else "a network"
            raise ValueError(f"{key} goes in a circle: {circle}. Write one without the others.") from None
        self.inputs: dict[str, list[Node]] = {}  # of each network
        self.columns: dict[str, str] = {}  # those among them, by the parameter that holds each
        for name in order:
            if name in networks:
                self.inputs[name] = [self._input(name, *pair) for pair in enumerate(networks[name].inputs)]
                self._meanings[name] = node_of(name, self.inputs[name])
            else:
                self._meanings[name] = self.read(define[name], f"define.{name}")

    def _input(self, network: str, place: int, name: str) -> Node:
        if name in self._meanings:
            return self._meanings[name]
        self.columns[parameter := column_parameter(network, place)] = name
        return Node("parameter", name=parameter)

    def read(self, text: str, key: str) -> Node:
        """`key` is where the formula stands in the config."""

        def resolved(node: Node) -> Node:
            if node.kind == "name":
                return self._meanings.get(node.name) or replace(node, kind="parameter")
            operands = tuple(map(resolved, node.operands))
            return folded(replace(node, operands=operands, where=f"{key}: {node.where}"))

        return resolved(parse(text))
