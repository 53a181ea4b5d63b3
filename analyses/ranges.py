"""The values of one varied name, written as `0.3:0.8:256`, `0.1:10:64:log`, `0.2,0.4` or an array."""

import warnings
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..models.expressions.printer import show_number
from ..models.expressions.tree import names_in
from ..models.parsed import ParsedModel
from ..models.values import finite_number, whole_number

MAX_AXIS_VALUES = 100_000_000  # an axis is held in memory, unlike the grid
NARROWEST_RANGE = 1e-9  # of its ends
_EVEN = 1e-6  # relative difference up to which neighbouring ratios count as equal


class Range(NamedTuple):
    low: float
    high: float
    log: bool


def _split(text: str) -> tuple[list[str], bool]:
    parts = [part.strip() for part in text.split(":")]
    return (parts[:-1], True) if parts[-1] == "log" else (parts, False)


def _range(low: Any, high: Any, log: bool, place: str) -> Range:
    ends = Range(finite_number(low, place), finite_number(high, place), log)
    if not np.isfinite(ends.high - ends.low):
        raise InputError(f"{place}: the width of the range is not finite. Give a narrower one.")
    if log and min(ends.low, ends.high) <= 0:
        raise InputError(f"{place}: a log range needs both ends above zero.")
    return ends


def _is_count(value: float) -> bool:
    return value.is_integer() and value >= 2


def _with_a_step(first: float, step: float, last: float) -> str | None:
    """The range that FIRST:STEP:LAST is in MATLAB, if that is the likelier meaning."""
    steps = (last - first) / step if step else 0
    if not 1 < steps < MAX_AXIS_VALUES:
        return None
    # 0:1:10 and 0:0.1:6 can both be read either way. Only few values of a tiny or a falling range are unusual.
    is_unusual = abs(steps - round(steps)) < 1e-9 and last <= 20 and (0 < step <= 0.1 or 0 < step < min(first, 1))
    if _is_count(last) and step != first and not is_unusual:
        return None
    count = int(steps + 1e-9)
    return f"{show_number(first)}:{first + count * step:.12g}:{count + 1}"


def _spaced(text: str, place: str) -> np.ndarray:
    parts, log = _split(text)
    if len(parts) != 3:
        raise InputError(f"{place}: cannot read '{text}'. Write LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or a list A,B,C.")
    ends, count = _range(parts[0], parts[1], log, place), finite_number(parts[2], f"{place}, count")
    if not log and (meant := _with_a_step(ends.low, ends.high, count)):
        advice = f"A range is LOW:HIGH:COUNT, so for steps of {ends.high:g} up to {count:g}, write {meant}."
        if not _is_count(count) or ends.low == ends.high:
            problem = "is empty, since its ends are equal" if _is_count(count) else "ends in no whole number above 1"
            raise InputError(f"{place}: the range '{text}' {problem}. {advice}")
        warnings.warn(
            f"{place}: '{text}' is {count:g} values from {ends.low:g} to {ends.high:g}. {advice}", stacklevel=2
        )
    count = whole_number(parts[2], f"{place}, count")
    if count < 1:
        raise InputError(f"{place}: the range '{text}' is empty. Give a count of 1 or more.")
    if count > MAX_AXIS_VALUES:
        raise InputError(f"{place}: {count:,} values are more than the {MAX_AXIS_VALUES:,} that one axis may have.")
    if count > 1 and ends.low == ends.high:
        raise InputError(f"{place}: the range '{text}' is empty, since its ends are equal. Give two different ends.")
    if count == 1 and ends.low != ends.high:
        raise InputError(f"{place}: one value cannot span '{text}'. Give a count of 2 or more, or the one value.")
    return (np.geomspace if log else np.linspace)(ends.low, ends.high, count)


def _looks_like_a_range(low: Any, high: Any, count: Any) -> bool:
    return isinstance(count, Integral) and isinstance(low, Real) and isinstance(high, Real) and int(count) > 3


def axis_values(spec: Any, place: str) -> np.ndarray:
    if isinstance(spec, str) and ":" in spec:
        values = _spaced(spec, place)
    else:
        if isinstance(spec, tuple) and len(spec) == 3 and _looks_like_a_range(*spec):
            low, high, count = spec
            warnings.warn(
                f"{place}: {spec} is taken as these three values. For {count} values from {low} to {high}, write"
                f' "{low}:{high}:{count}". A list, {list(spec)}, gives the three values with no warning.',
                stacklevel=2,
            )
        items = [item for item in spec.split(",") if item.strip()] if isinstance(spec, str) else spec
        array = np.atleast_1d(np.asarray(items, dtype=object if isinstance(items, list | tuple) else None))
        if array.ndim != 1:
            raise InputError(f"{place}: give a flat list of values, not an array of shape {array.shape}.")
        values = (
            array.astype(float) if array.dtype.kind in "iuf" else np.array([finite_number(v, place) for v in array])
        )
    if not values.size:
        raise InputError(f"{place}: the list of values is empty. Give one or more.")
    if not np.isfinite(values).all():
        raise InputError(f"{place}: {values[~np.isfinite(values)][0]} is not finite. Give finite numbers.")
    distinct, counts = np.unique(values, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"{place}: the value {distinct[counts > 1][0]:g} occurs twice. Give each value once.")
    return values


def spaced_by_ratios(values: np.ndarray) -> bool:
    if len(values) < 3 or (values <= 0).any():
        return False
    steps, gaps = np.diff(np.log(values)), np.diff(values)
    return np.allclose(steps, steps[0], rtol=_EVEN, atol=0) and not np.allclose(gaps, gaps[0], rtol=_EVEN, atol=0)


def sample_range(spec: Any, place: str) -> Range:
    """A range to sample: `0.3:0.8`, `0.1:10:log`, `(0.3, 0.8)` or `(0.1, 10, "log")`."""
    parts, log = _split(":".join(map(str, spec)) if isinstance(spec, list | tuple) else str(spec))
    if len(parts) != 2:
        raise InputError(f"{place}: a sample needs a range, LOW:HIGH or LOW:HIGH:log, with no count of its own.")
    ends = _range(parts[0], parts[1], log, place)
    if ends.low == ends.high:
        raise InputError(f"{place}: the range is empty, since its ends are equal. Give two different ends.")
    return ends


def checked_range(model: ParsedModel, key: str, spec: Any, place: str) -> tuple[str, Range]:
    """A parameter's name in the model, and its range with the ends in the order given."""
    name = model.settable(key)
    if name not in model.parameters:
        raise InputError(f"{place}: '{key}' is a state, and its start moves no equilibrium. Name a parameter.")
    if name not in names_in(model.rates):
        raise InputError(f"{place}: the equations of {model.name} do not hold '{name}'. Name a parameter that they do.")
    parts = spec.split(":") if isinstance(spec, str) else list(spec) if np.iterable(spec) else [spec]
    if len(parts) != 2 + (str(parts[-1]).strip() == "log" if parts else 0):
        raise InputError(f"{place}: give a range with no count, as {name}=LOW:HIGH, or (LOW, HIGH) in Python.")
    ends = sample_range(parts, place)
    if abs(ends.high - ends.low) < NARROWEST_RANGE * abs(ends.low):
        raise InputError(f"{place}: the ends agree to nine digits, which leaves no room to search. Widen the range.")
    return name, ends
