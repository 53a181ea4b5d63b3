"""Events along a trajectory: switches that change no equation, and are located like any other."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ...models.expressions.algebra import add, mul, neg, sub, where
from ...models.expressions.tree import ONE, TIME, ZERO, call, name, number
from .rewriting.switches import Margin
from .system import OdeSystem

NOT_YET = -1.0
AT_SECTION, AT_DEADLINE = 1, 2


class Section(NamedTuple):
    """Views of the modes by which the host says where each member is to halt, and learns why it did."""

    arrival: np.ndarray  # 0 while under way, then AT_SECTION or AT_DEADLINE
    above: np.ndarray  # 1 on the side where weights . y exceeds the level
    level: np.ndarray
    deadline: np.ndarray
    weights: np.ndarray  # [state, member]

    @classmethod
    def of(cls, system: OdeSystem, modes: np.ndarray) -> "Section":
        assert system.halt is not None
        rows = modes[system.halt :]
        return cls(rows[0], rows[1], rows[2], rows[3], rows[4:])


def with_section(system: OdeSystem) -> OdeSystem:
    """Members halt where weights . y rises through the level, or at their deadline."""
    arrival, above, level, deadline = (name(f"section's {part}") for part in Section._fields[:4])
    weights = [name(f"weight of {state}") for state in system.states]
    height = sub(reduce(add, map(mul, weights, map(name, system.states))), level)
    distance = where(above, height, neg(height))
    margins = [
        Margin(1, distance, sub(ONE, above)),
        Margin(0, distance, where(above, ZERO, number(AT_SECTION))),
        Margin(0, sub(deadline, TIME), number(AT_DEADLINE)),
    ]
    return system.watching("section", [arrival, above, level, deadline, *weights], margins, halt=0)


class Floor(NamedTuple):
    level: np.ndarray
    crossed: np.ndarray  # [state, member], the time at which each state first fell under the level, or NOT_YET

    @classmethod
    def of(cls, system: OdeSystem, modes: np.ndarray) -> "Floor":
        rows = modes[-1 - len(system.states) :]
        return cls(rows[0], rows[1:])


def with_floor(system: OdeSystem) -> OdeSystem:
    """Notes when each state first falls under a level."""
    level, times = name("floor's level"), [name(f"time at which {state} fell") for state in system.states]
    margins = [
        Margin(1 + i, where(call("lt", time, ZERO), sub(name(state), level), ONE), TIME)
        for i, (state, time) in enumerate(zip(system.states, times, strict=True))
    ]
    return system.watching("floor", [level, *times], margins)
