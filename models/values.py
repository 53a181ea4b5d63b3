"""Numbers and ranges as users give them."""

import math
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import InputError
from .expressions.parser import constant


@contextmanager
def located(place: str) -> Iterator[None]:
    """Puts the place in front of the message of any bad input found inside."""
    try:
        yield
    except InputError as error:
        message = str(error)
        raise InputError(f"{place}{', ' if message.startswith(('at ', 'line ')) else ': '}{message}") from None


def finite_number(value: object, place: str) -> float:
    """The value of a number or of a constant expression."""
    with located(place):
        is_expression = isinstance(value, str) and value.strip().lstrip("+-").lower() not in ("inf", "nan")
        result = constant(str(value)) if is_expression else _as_float(value)
        if not math.isfinite(result):
            raise InputError(f"{result} is not finite. Give a finite number.")
        return result


def interval(value: object, place: str, open_ended: bool = False) -> tuple[float, float]:
    """The ends of `[low, high]`, which may be infinite if the interval is open-ended."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{place}: {reprlib.repr(value)} is not a range. Write [low, high].")
    infinite = ("inf", "+inf", "-inf") if open_ended else ()
    low, high = (float(end) if str(end) in infinite else finite_number(end, place) for end in value)
    if not low < high:
        raise InputError(f"{place}: the range [{low:g}, {high:g}] is empty. Put the lower end first.")
    return low, high


def _as_float(value: object) -> float:
    if not isinstance(value, bool | np.bool_ | np.complexfloating | bytes) and getattr(value, "ndim", 0) == 0:
        try:
            return float(value)  # type: ignore[arg-type]
        except OverflowError:
            return math.inf
        except (TypeError, ValueError):
            pass
    raise InputError(f'{reprlib.repr(value)} is not a number. Give one number, or a constant expression such as "8/3".')


def whole_number(value: object, place: str) -> int:
    result = finite_number(value, place)
    if not result.is_integer():
        raise InputError(f"{place}: {value} is not a whole number.")
    return int(result)
