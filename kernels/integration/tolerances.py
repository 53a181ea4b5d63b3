"""The limits that floating-point numbers set, shared by the kernels and by the host that reviews their members."""

from typing import Any, NamedTuple

import numpy as np

# A switch is located to this share of rtol times the step. The rates on its far side may be much the faster ones.
SWITCH_ACCURACY = 1e-3


def epsilon(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def least_atol(dtype: Any) -> float:
    """Stands in for an atol of zero. Under it, numbers are about to lose digits to underflow."""
    return 1e-300 if np.dtype(dtype) == np.float64 else 1e-35


def least_value(dtype: Any) -> float:
    """A state smaller than this becomes zero."""
    return 1e-290 if np.dtype(dtype) == np.float64 else 1e-30


class Depths(NamedTuple):
    """Sizes of a population, from the smallest up."""

    faint: float  # a source under this may underflow on its way into a rate
    logarithmic: float  # under this it is followed in its logarithm. A product of three is still a normal number
    plain: float  # over this it is followed in its value again
    ceiling: float  # no step takes a logarithm further up


def depths(dtype: Any) -> Depths:
    return Depths(1e-150, 1e-100, 1e-90, 1e-80) if np.dtype(dtype) == np.float64 else Depths(1e-20, 1e-12, 1e-10, 1e-7)


def shortest_step(t: Any, horizon: Any) -> Any:
    """A member that needs a shorter step than this has stalled, since time would no longer advance."""
    eps = epsilon(t.dtype)
    return 2 * eps * t + eps**2 * horizon


def instant(delay: Any) -> Any:
    """Events that are closer in time than this cannot be told apart. Float32 has few digits to spare for it."""
    return delay * (1e3 if delay.dtype == np.float64 else 30)


def switch_delay(t: Any, h: Any, rtol: Any) -> Any:
    """How far in time from its true place a switch may be taken."""
    return SWITCH_ACCURACY * rtol * h + 4 * epsilon(t.dtype) * t
