"""What the deriving process is given. This needs no SymPy."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..expressions.tree import Node


class DerivationJob(NamedTuple):
    states: Sequence[str]
    rates: Sequence[Node]
    parameters: Mapping[str, float]  # only their signs matter
    bounds: Mapping[str, tuple[float, float]]  # of the states and of those in `eliminated`, in the model's order
    eliminated: Mapping[str, Node]  # the states that conserved totals fix
    totals: Mapping[str, Node]  # the parameters that stand for those totals
