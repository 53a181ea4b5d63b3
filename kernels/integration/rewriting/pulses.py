"""A model's pulses as rules over modes, which hold each member's own schedule."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ....models.expressions.algebra import add, apply, div, mul, neg, sub, substitute, where
from ....models.expressions.data import DataTable
from ....models.expressions.tree import ONE, TIME, ZERO, Node, call, name, number
from ....models.parsed import Pulse
from .switches import Switches

CLEARED = 2.0
_MOST_WRITTEN_OUT = 8  # of a list of fixed times. A longer one is looked up, so that it takes no longer to compile
_NEVER, _HALF = number(math.inf), number(0.5)
_ROUNDING = number(1 + 1e-12)  # a pulse this close after a later start belongs to the time before it


@dataclass(frozen=True)
class PulseRule:
    """Whole numbers are places among the modes."""

    name: str
    jumps: Mapping[str, Node]  # the new values of states, from those before
    records: Mapping[int, Node]  # likewise, of the modes that keep its count and schedule
    starts: Mapping[int, Node]  # the values of those modes as a run begins, if not zero
    count: int
    time: int | None = None  # of its next firing, if it has a schedule
    condition: Node | None = None  # in terms of modes, if it is triggered
    held: int = 0  # 1 if the condition held when it was last looked at, or CLEARED if the pulse has just ended it
    fired_at: int = 0
    interval: int = 0  # between its last two firings
    clears: Node = ZERO  # whether the condition holds before the jump, and not after it


def pulse_rule(pulse: Pulse, condition: Node | None, switches: Switches) -> PulseRule:
    """Adds the rule's modes to the switches, of which `condition` is a smooth expression."""

    def new_mode(role: str) -> tuple[int, Node]:
        return switches.add_mode(f"{role} of pulse {pulse.name}"), switches.modes[-1]

    count, so_far = new_mode("count")
    records = {count: add(so_far, ONE)}
    if pulse.when is not None and condition is not None:
        (held, _), (fired_at, then), (interval, _) = map(new_mode, ("condition", "last time", "interval"))
        records |= {fired_at: TIME, interval: sub(TIME, then)}
        starts = {held: apply("ne", condition, ZERO), fired_at: number(-math.inf), interval: _NEVER}
        (after_jump,) = substitute([pulse.when], {name(state): new for state, new in pulse.changes.items()})
        clears = call("and", pulse.when, call("not", after_jump))
        return PulseRule(
            pulse.name, pulse.changes, records, starts, count, None, condition, held, fired_at, interval, clears
        )

    time, due = new_mode("next time")
    resumed, passed = call("gt", TIME, ZERO), mul(TIME, _ROUNDING)
    if pulse.every is not None:
        first, every = pulse.first or pulse.every, pulse.every

        def firing(index: Node) -> Node:
            return add(first, mul(index, every))  # a running sum would gather rounding errors

        records[time] = firing(add(apply("floor", add(div(sub(due, first), every), _HALF)), ONE))
        later = add(apply("floor", div(sub(passed, first), every)), ONE)
        starts = {time: firing(apply("max", where(resumed, later, apply("ceil", neg(div(first, every)))), ZERO))}
    else:
        done, used = new_mode("times used")

        def up_to(now: Node) -> Node:
            return reduce(add, (call("le", at, now) for at in pulse.at), ZERO)

        def after(now: Node) -> Node:
            return reduce(lambda a, b: call("min", a, b), (where(call("gt", at, now), at, _NEVER) for at in pulse.at))

        # Swept times may come in any order, and two that are equal fire twice.
        records |= {done: add(used, ONE), time: where(call("gt", up_to(due), add(used, ONE)), due, after(due))}
        if len(pulse.at) > _MOST_WRITTEN_OUT and all(at.op == "number" for at in pulse.at):
            times = np.sort([*(at.value for at in pulse.at), float(np.finfo(np.float32).max)])
            table = DataTable(f"times of {pulse.name}", np.arange(len(times), dtype=float), times, "step")
            records[time] = table.on_piece(add(used, ONE), ZERO)
        before = where(resumed, passed, number(-1e-300))
        starts = {done: up_to(before), time: after(before)}
    return PulseRule(pulse.name, pulse.changes, records, starts, count, time)
