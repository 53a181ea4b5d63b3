"""Kinks and jumps keep their values, on their thresholds too, when they are written with one kind of test."""

import numpy as np
import pytest

from ecosweep.models.expressions.branches import in_branches
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.parser import parse
from ecosweep.models.expressions.tree import call


@pytest.mark.parametrize("kink_on_tie", [False, True])
@pytest.mark.parametrize(
    "text", ["x < y", "x <= y", "x > y", "x >= y", "heaviside(x)", "sign(x)", "abs(x)", "min(x, y)", "max(x, y)",
             "clip(x, y, z)"]
)  # fmt: skip
def test_the_branches_give_the_same_values(text, kink_on_tie):
    def exceeds(a, b, on_tie, continuous):
        return call("ge" if (kink_on_tie if continuous else on_tie) else "gt", a, b)

    tree, values = parse(text), dict(zip("xyz", np.indices((3, 3, 3)) - 1.0, strict=True))
    np.testing.assert_array_equal(*evaluate([tree, in_branches(tree.op, tree.args, exceeds)], values, np))
