"""Named tuples of arrays whose last axis runs over the same items."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def joined(parts: Iterable[Record], axis: int = -1) -> Record:
    """Arrays, or like records, end to end."""
    return _mapped(lambda *arrays: np.concatenate(arrays, axis), *parts)


def taken(record: Record, which: np.ndarray | slice) -> Record:
    """The items at these places, or where this mask holds."""
    if isinstance(which, slice) or which.dtype == bool:
        return _mapped(lambda array: array[..., which], record)
    return _mapped(lambda array: array.take(which, axis=-1), record)  # faster, and its rows stay contiguous


def _mapped(function: Callable[..., np.ndarray], first: Any, *others: Any) -> Any:
    """Records may nest, and a field that is None stays so. `jax.tree.map` would import JAX."""
    if not isinstance(first, tuple):
        return None if first is None else function(first, *others)
    fields = (_mapped(function, *alike) for alike in zip(first, *others, strict=True))
    return getattr(type(first), "_make", tuple)(fields)
