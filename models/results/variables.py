"""What an analysis declares of each of its results."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Variable:
    """A stored result. Its dimensions are those of the sweep, then `dims`."""

    name: str
    dims: tuple[str, ...]
    dtype: str
    fill: float | int
    description: str
    flags: Mapping[int, str] | None = None  # the meaning of each code, in words joined by underscores
