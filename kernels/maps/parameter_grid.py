"""The parameters of many points in a form from which a thread reads its own by its index."""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int


class ParameterGrid(NamedTuple):
    """A fixed parameter is an axis with one value, and a table's column is an axis with a value for every point."""

    n_points: int
    layout: Int[np.ndarray, "3 parameter"]  # where its values start, the points that share each, and their number
    values: Float[np.ndarray, " value"]

    @classmethod
    def of_axes(cls, fixed: Mapping[str, float], axes: Mapping[str, np.ndarray]) -> Self:
        """Every combination, with the last axis changing fastest. An axis need not be that of a parameter."""
        lengths = [len(axis) for axis in axes.values()]
        strides = {name: prod(lengths[k + 1 :]) for k, name in enumerate(axes)}
        columns = [np.atleast_1d(axes.get(name, value)) for name, value in fixed.items()]
        return cls._of(prod(lengths), columns, [strides.get(name, 1) for name in fixed])

    @classmethod
    def of_rows(cls, rows: Float[np.ndarray, "point parameter"]) -> Self:
        bits = rows.view(np.int64)  # so that a zero keeps its sign
        varies = np.bitwise_or.reduce(bits, axis=0) != np.bitwise_and.reduce(bits, axis=0)
        columns = [column if changes else column[:1] for column, changes in zip(rows.T, varies, strict=True)]
        return cls._of(len(rows), columns, [1] * len(columns))

    @classmethod
    def _of(cls, n_points: int, columns: list[np.ndarray], strides: list[int]) -> Self:
        lengths = np.array([len(column) for column in columns], int)
        layout = np.array([np.cumsum(lengths) - lengths, strides, lengths], np.int32)
        return cls(n_points, layout, np.concatenate([*columns, [0.0]], dtype=float))

    def rows(self, which: Int[np.ndarray, " point"]) -> Float[np.ndarray, "point parameter"]:
        return np.ascontiguousarray(parameters_at(self.layout, self.values, which).T)


def parameters_at(layout: Any, values: Any, index: Any) -> Any:
    """With the axes (parameter, point), for NumPy or JAX."""
    start, stride, length = layout[:, :, None]
    return values[start + index // stride % length]
