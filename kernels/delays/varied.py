"""How a model's delays follow one of its parameters."""

import math
from fractions import Fraction
from typing import NamedTuple

from ...errors import InputError
from ...models.expressions.algebra import without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.printer import show
from ...models.expressions.tree import ZERO, Node, names_in, number, walk
from ...models.parsed import ParsedModel

LARGEST_MULTIPLE = 12


class VariedDelay(NamedTuple):
    """Each lag is its value with the parameter at zero, plus its multiple of the unit times the parameter."""

    parameter: str
    unit: Node
    multiples: tuple[int, ...]  # in the order of `model.lags`


def delay_parameters(model: ParsedModel) -> list[str]:
    used = names_in(model.lags)
    return [parameter for parameter in model.parameters if parameter in used]


def varied_delay(model: ParsedModel, parameter: str) -> VariedDelay:
    """Raises InputError unless the parameter does nothing but lengthen delays, in fixed proportions."""

    def refusal(cause: str) -> InputError:
        return InputError(
            f"{model.name}: {cause}, so its critical values have no direct solution. "
            f"Find them in a range with: ecosweep bifurcations MODEL --vary {parameter}=LOW:HIGH"
        )

    if parameter in names_in(without_delays(model.rates)):
        raise refusal(f"{parameter} is a delay and also a coefficient of the equations")
    slopes = derivative(model.lags, parameter)
    for lag, slope in zip(model.lags, slopes, strict=True):
        steps = any(node.op in ("floor", "ceil", "where", "heaviside", "sign") for node in walk([lag]))
        if parameter in names_in([slope]) or (parameter in names_in([lag]) and (steps or slope is ZERO)):
            raise refusal(f"the delay {show(lag, 80)} is not linear in {parameter}")
        if slope.op == "number" and slope.value < 0:
            raise refusal(f"the delay {show(lag, 80)} shortens as {parameter} grows")
    moving = list(dict.fromkeys(slope for slope in slopes if slope is not ZERO))
    if len(moving) == 1:
        return VariedDelay(parameter, moving[0], tuple(int(slope is not ZERO) for slope in slopes))
    if all(slope.op == "number" for slope in moving):
        largest = max(slope.value for slope in moving)
        shares = [Fraction(slope.value / largest).limit_denominator(LARGEST_MULTIPLE) for slope in slopes]
        parts = math.lcm(*(share.denominator for share in shares))
        exact = all(
            math.isclose(s * largest, slope.value, rel_tol=1e-14) for s, slope in zip(shares, slopes, strict=True)
        )
        if exact and parts <= LARGEST_MULTIPLE:
            return VariedDelay(parameter, number(largest / parts), tuple(int(share * parts) for share in shares))
    raise refusal(f"the delays do not grow with {parameter} in the ratios of whole numbers up to {LARGEST_MULTIPLE}")
