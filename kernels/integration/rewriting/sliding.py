"""Filippov's rule: where both sides of a switch push the state back, the rates mix so that it moves along the switch.

A mode that slides lies between its two whole values, nearer to that of the switch's near side. Several modes slide
together if they describe the same surface, as `N > T` and `T <= N` do. The host starts a slide, and margins end it.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

from ....models.expressions.algebra import add, apply, div, mul, neg, sub, substitute, where
from ....models.expressions.calculus import derivative
from ....models.expressions.tree import ONE, TIME, ZERO, Node, call, names_in, number, walk
from ...numerics.rounding import magnitudes
from .switches import Discontinuity, Margin, Switches

NEAR_ABOVE, NEAR_BELOW = 0.75, 0.25  # the fraction of a sliding mode whose near side has the higher value, or the lower
BAND = 1e-6  # of a level's size. A state that has drifted or jumped this far from the switch no longer slides


def sliding_thresholds(switches: Switches, rates: Mapping[str, Node], inputs: Sequence[str]) -> list[Discontinuity]:
    """The thresholds on present states, or none if no jump acts on the states that any of them reads."""
    read = [(threshold, names_in([threshold.level])) for threshold in switches.thresholds]
    found = [threshold for threshold, names in read if names & set(rates) and names.isdisjoint(inputs)]
    levels = names_in(threshold.level for threshold in found)
    causes = names_in(rate for state, rate in rates.items() if state in levels)
    for mode, setting in zip(switches.modes[::-1], switches.settings[::-1], strict=True):
        if mode.label in causes:
            causes |= names_in([setting])
    return found if any(switches.modes[threshold.mode].label in causes for threshold in found) else []


class Sliding:
    """Rewrites the switches so that these thresholds can slide, and gives the rates that go with that."""

    def __init__(self, switches: Switches, thresholds: Sequence[Discontinuity], rates: Mapping[str, Node]) -> None:
        modes = {threshold: switches.modes[threshold.mode] for threshold in thresholds}
        fractions = {mode: sub(mode, call("floor", mode)) for mode in modes.values()}
        self._slides = slides = {mode: call("gt", fraction, ZERO) for mode, fraction in fractions.items()}
        self._any = reduce(lambda a, b: call("or", a, b), slides.values())
        self._near = {mode: call("floor", add(mode, number(0.5))) for mode in slides}
        self._far: dict[Node, Node] = {}
        for mode, setting in zip(switches.modes, switches.settings, strict=True):
            other = mode
            if any(node in self._far for node in walk([setting])):  # its margins follow the near side only
                other = where(self._any, substitute([setting], self._far)[0], mode)
            if mode in slides:
                other = where(
                    slides[mode], call("floor", add(mode, sub(number(2.5), mul(number(4), fractions[mode])))), other
                )
            if other is not mode:
                self._far[mode] = other

        self.thresholds = [threshold._replace(level=self.near([threshold.level])[0]) for threshold in thresholds]
        levels = [threshold.level for threshold in self.thresholds]
        self.gradients = [derivative(levels, state) for state in rates]  # [state][threshold]
        self.sizes = magnitudes(levels)

        def push(side: Sequence[Node]) -> Node:
            """How fast those rates carry the state towards the near side."""
            total = ZERO
            for k, (mode, slope) in enumerate(zip(modes.values(), derivative(levels, TIME), strict=True)):
                slope = reduce(add, (mul(row[k], rate) for row, rate in zip(self.gradients, side, strict=True)), slope)
                total = add(
                    total, where(slides[mode], mul(sub(mul(number(4), fractions[mode]), number(2)), slope), ZERO)
                )
            return total

        self.sides = self.near(list(rates.values())), substitute(rates.values(), self._far)
        self.pushes = near_push, far_push = push(self.sides[0]), push(self.sides[1])
        self._share = div(far_push, sub(far_push, near_push))  # of the time that is spent on the near side
        self.rates = self.mixed(list(rates.values()))
        for threshold, mode in modes.items():
            if len(read := names_in([threshold.level]) & {"t", *rates}) == 1 and "t" not in read:
                place = list(rates).index(read.pop())  # this state stands still, with no rounding error
                self.rates[place] = where(slides[mode], ZERO, self.rates[place])
        self._rewrite(switches)

    def near(self, roots: Sequence[Node]) -> list[Node]:
        return substitute(roots, self._near)

    def mixed(self, roots: Sequence[Node]) -> list[Node]:
        """Each side's value, in the share of the time that the state spends there."""
        return [
            near if near is far else where(self._any, add(far, mul(self._share, sub(near, far))), near)
            for near, far in zip(self.near(roots), substitute(roots, self._far), strict=True)
        ]

    def _rewrite(self, switches: Switches) -> None:
        margins, settings, (near_push, far_push) = [], self.near(switches.settings), self.pushes
        for margin in switches.margins:
            distance, successor = self.near([margin.distance, margin.successor])
            slides = self._slides.get(switches.modes[margin.mode], ZERO)
            margins.append(margin._replace(distance=where(slides, ONE, distance), successor=successor))
        for (index, level, counts), size in zip(self.thresholds, self.sizes, strict=True):
            mode = switches.modes[index]
            slides, gap = self._slides[mode], sub(level, call("ceil", mode)) if counts else level
            inside, noise = sub(mul(number(BAND), size), apply("abs", gap)), mul(TIME, sub(far_push, near_push))
            margins += [
                Margin(index, where(slides, neg(near_push), ONE), self._near[mode], late=True),
                Margin(index, where(slides, far_push, ONE), self._far[mode], late=True),
                Margin(index, where(slides, inside, ONE), settings[index], True, add(size, apply("abs", noise))),
            ]
            settings[index] = where(slides, mode, settings[index])
        switches.margins, switches.settings = margins, settings
