"""Keeps a step from going over a season, however that is written.

A method sees the equations at a few times in each step, and can miss what happens in between. So interval arithmetic
bounds each function of time over the whole step. Where an operation's argument moves so little that the operation is
like a polynomial of low degree, the method's own error estimate is to be trusted. Where it moves more, all that the
result can do counts as unseen. A step is good if the unseen part of every rate is within the tolerance.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, or_
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...models.expressions.calculus import derivative
from ...models.expressions.data import Lookup
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import ZERO, Node, walk
from ..numerics.intervals import Interval, IntervalArithmetic
from .event_location import Gauge
from .steppers.stepping import States, Step, StepStart
from .system import OdeSystem, depending_on
from .tolerances import epsilon, shortest_step

_FINEST_STEP = 1e-11  # of the run. At a singular point, such as that of sin(t)/t, no step would be short enough
_LOW_DEGREE = 4
_ROUNDINGS = 128  # an interval no wider than this many units in the last place is a point
_UNSEEN_SHARE, _CUBIC_MISFIT = 0.01, 0.02  # what a margin near zero may hide, of its movement and of its bend


def _width(x: Interval) -> Any:
    return x.high - x.low


def _largest(x: Interval) -> Any:
    return jnp.maximum(-x.low, x.high)


def _least(x: Interval) -> Any:
    return jnp.maximum(jnp.maximum(x.low, -x.high), 0)


# How far the argument of each function may move, as set by its growth or by the distance to its singularities.
_REACH: dict[str, Callable[[Interval], Any]] = {
    **dict.fromkeys(("exp", "expm1", "sinh", "cosh", "tanh", "erf", "sin", "cos"), lambda x: 2.0),
    **dict.fromkeys(("log", "log2", "log10", "sqrt", "cbrt"), lambda x: 2 * _least(x)),
    **dict.fromkeys(("atan", "asinh"), lambda x: 1 + _least(x)),
    **dict.fromkeys(("asin", "acos", "atanh"), lambda x: 1 - _largest(x)),
    "acosh": lambda x: x.low - 1,
    "log1p": lambda x: 2 * (1 + x.low),
}


class Seasons:
    """Which of a system's expressions could hide something from a step."""

    def __init__(self, system: OdeSystem, observing: bool) -> None:
        self._system, self._times = system, ["t", *system.clocks]
        outputs = system.outputs if observing else []
        self._moving = depending_on(self._times, [*system.rates, *outputs, *system.margins])
        self._moving -= {node for node in self._moving if isinstance(node.op, Lookup)}
        self.rates, self.outputs = (
            [i for i, root in enumerate(roots) if self._is_sharp(root)] for roots in (system.rates, outputs)
        )
        self.margins = [i for i, margin in enumerate(system.margins) if not self._is_linear(margin)]

    def __bool__(self) -> bool:
        return bool(self.rates or self.outputs or self.margins)

    def missed(
        self,
        start: StepStart,
        step: Step,
        allowed: States,
        output_allowed: Array | None,
        ends: tuple[Gauge, Gauge] | None,
        horizon: Array,
    ) -> Bool[Array, " lane"]:
        """Where the step is too long to be sure of."""
        system, (t, h, y, f, context) = self._system, start
        middle = (y + step.y) / 2
        known = system.known(t + h / 2, middle, context, jnp)
        spans = {"t": Interval(t, t + h)}
        for clock, i in zip(system.clocks, map(system.states.index, system.clocks), strict=True):
            spans[clock] = Interval(jnp.minimum(y[i], step.y[i]), jnp.maximum(y[i], step.y[i]))
        chosen = (system.rates, self.rates), (system.outputs, self.outputs), (system.margins, self.margins)
        bounds, unseen = self._bounded([roots[i] for roots, places in chosen for i in places], known, spans, y.dtype)

        found = [h * unseen[system.rates[i]] > allowed[i] for i in self.rates]
        if output_allowed is not None:
            found += [unseen[system.outputs[i]] > output_allowed[i] for i in self.outputs]
        if ends is not None and self.margins:
            margins = [system.margins[i] for i in self.margins]
            halfway = system.values(margins, t + h / 2, middle + h * (f - step.f) / 8, context, jnp)
            for i, margin, half in zip(self.margins, margins, halfway, strict=True):
                (m0, d0, slack), (m1, d1, _) = ([part[i] for part in end] for end in ends)
                # Near zero, a margin must be the cubic that event location takes it for.
                bend, bound = h * (d0 - d1) / 8, bounds[margin]
                leeway = _CUBIC_MISFIT * (abs(bend) + abs(m1 - m0) / 8) + 16 * slack
                unlike = (abs(half - (m0 + m1) / 2 - bend) > leeway) | (unseen[margin] > _UNSEEN_SHARE * _width(bound))
                found.append(unlike & (bound.low <= abs(m1 - m0)))
        return reduce(or_, found) & (h > jnp.maximum(_FINEST_STEP * horizon, 8 * shortest_step(t, horizon)))

    def _bounded(
        self, roots: Sequence[Node], known: dict[Any, Any], spans: dict[str, Interval], dtype: Any
    ) -> tuple[dict[Node, Interval], dict[Node, Any]]:
        """For each node, its bounds over the step, and how much of its movement the method may not see."""
        arithmetic, nodes = IntervalArithmetic(jnp, dtype), walk(roots, leaves=set(walk(roots)) - self._moving)
        still = [node for node in nodes if node not in self._moving]
        bounds = {node: Interval(value, value) for node, value in zip(still, evaluate(still, known, jnp), strict=True)}
        unseen: dict[Node, Any] = {}
        for node in nodes:
            if node not in self._moving:
                value = jnp.asarray(bounds[node].low, dtype)
                bounds[node] = Interval(value, value)
            elif node.op == "name":
                bounds[node] = spans[node.label]
            else:
                args = [bounds[arg] for arg in node.args]
                bound = arithmetic.apply(node, args)
                bounds[node] = Interval(bound.low, bound.high)
                width = _width(bound) - _ROUNDINGS * epsilon(dtype) * _least(bound)
                hidden = self._unseen(node, args, [unseen.get(arg) for arg in node.args], bound)
                if hidden is not None:
                    unseen[node] = jnp.where((hidden > 0) & (width > 0), jnp.minimum(hidden, width), 0)
        return bounds, dict.fromkeys(roots, 0.0) | unseen

    def _unseen(self, node: Node, args: Sequence[Interval], inner: Sequence[Any], bound: Interval) -> Any:
        """From that of the operands. None stands for a zero that is known beforehand."""

        def total(*terms: tuple[Any, Any]) -> Any:
            parts = [jnp.where(part > 0, factor * part, 0) for factor, part in terms if part is not None]
            return reduce(add, parts) if parts else None

        a, b, op = args[0], args[-1], node.op
        if op in ("add", "sub", "neg", "abs", "min", "max", "clip"):
            return total(*((1, part) for part in inner))
        if op == "mul":
            return total((_largest(b), inner[0]), (_largest(a), inner[1]))
        if op == "where":
            passed = total(((a.low != 0) | (a.high != 0), inner[1]), ((a.low <= 0) & (a.high >= 0), inner[2]))
            # A test of equality only guards an expression at a single point.
            gentle = a.low == a.high if node.args[0] in self._moving and node.args[0].op != "eq" else None
        elif op == "div":
            passed = total((1 / _least(b), inner[0]), (_largest(bound) / _least(b), inner[1]))
            gentle = _width(b) <= 2 * _least(b) if node.args[1] in self._moving else None
        else:
            passed = total(*((_width(bound) / _width(arg), part) for arg, part in zip(args, inner, strict=True)))
            if _is_low_power(node):
                gentle = None
            elif op == "pow":
                gentle = (_width(a) <= 2 * _least(a)) & (_largest(bound) <= 8 * _least(bound))
            else:
                gentle = _width(a) <= _REACH[op](a) if op in _REACH else bound.continuous & (_width(bound) <= 1)
        if gentle is None or (op in ("sin", "cos") and not self.margins and self._is_linear(node.args[0])):
            return passed
        return jnp.where(gentle, 0 if passed is None else passed, jnp.inf)

    def _is_linear(self, root: Node) -> bool:
        slopes = [derivative([root], time)[0] for time in self._times] if root in self._moving else [ZERO]
        return not depending_on(self._times, slopes)

    def _is_sharp(self, root: Node) -> bool:
        """Whether it is more than a polynomial in time and in plain waves, which have no narrow features."""
        return not all(
            node.op in ("name", "add", "sub", "mul", "neg")
            or _is_low_power(node)
            or (node.op == "div" and node.args[1] not in self._moving)
            or (node.op == "where" and node.args[0] not in self._moving)
            or (node.op in ("sin", "cos") and self._is_linear(node.args[0]))
            for node in walk([root])
            if node in self._moving
        )


def _is_low_power(node: Node) -> bool:
    return node.op == "pow" and node.args[1].op == "number" and node.args[1].value in range(1, _LOW_DEGREE + 1)
