"""Runs a traced JAX program on arrays of expression nodes, which unrolls its calls, branches and loops."""

from collections.abc import Collection, Sequence
from functools import partial
from itertools import count, pairwise
from typing import Any

import jax
import numpy as np

from ...errors import InputError
from ...models.expressions.algebra import add, apply, div, mul, sub, where
from ...models.expressions.data import DataTable, Interpolation
from ...models.expressions.tree import Node, names_in
from ...models.files.data_reader import refuse_faulty_rows
from ...models.limits import NOISE
from ...models.values import located
from .primitives import as_nodes, elementwise, piecewise, refuse_size, run, select, translate

_CALLS = ("jit", "pjit", "closed_call", "core_call", "remat", "remat2", "checkpoint")
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")  # the function itself is used, and differentiated afresh
# A short table is written out as branches, which the search for equilibria can take apart. Compiling grows with them.
_MOST_ROWS_OF_TIME, _MOST_ROWS_OF_STATES, _MOST_BRANCHES = 16, 64, 200


class Unroller:
    def __init__(self, states: Collection[str], taken: Collection[str]) -> None:
        self.states, self.taken = states, taken
        self.tables: list[DataTable] = []  # under names that are not taken
        self.operations = 0
        self.rounded_constants: list[float] = []  # that were made in single precision and seem to have lost digits

    def run(self, program: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The results of a jaxpr, closed or not."""
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = dict(zip(jaxpr.constvars, map(self._constant, constants), strict=True))
        values.update(zip(jaxpr.invars, operands, strict=True))

        def read(atom: Any) -> np.ndarray:
            return self._constant(atom.val).astype(atom.aval.dtype) if hasattr(atom, "val") else values[atom]

        for equation in jaxpr.eqns:
            if equation.outvars:  # a debugging print has none
                results = self._equation(equation, [read(atom) for atom in equation.invars])
                values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, value: Any) -> np.ndarray:
        _refuse_random_keys([value])
        array = np.array(value)
        if array.dtype == np.float32:
            self.rounded_constants += [float(x) for x in array.flat if np.isfinite(x) and float(str(x)) != float(x)]
        return array

    def _equation(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        op, params = equation.primitive.name, equation.params
        _refuse_random_keys([variable.aval for variable in equation.outvars])
        if "callback" in op:
            raise InputError("it calls back into Python, which a compiled kernel cannot do. Use jax.numpy throughout.")
        if op in _CALLS or op in _CUSTOM_DERIVATIVES:
            return self._call(params.get("jaxpr") or params["call_jaxpr"], params.get("name"), operands)
        if op == "cond":
            return self._branch(params["branches"], operands[0], operands[1:])
        if op == "scan":
            return self._scan(equation, operands)
        if all(operand.dtype != object for operand in operands):
            return run(equation, operands)
        if op == "while":
            return self._while(params, operands)
        if op == "dynamic_slice" and params["slice_sizes"] == (1,) and self._is_data(operands[1], operands[0]):
            table = self._table(np.arange(operands[0].size), operands[0], "step")
            return [elementwise(table, operands[1]).reshape(1)]
        results = translate(equation, operands)
        self._count(len({node for result in results for node in result.flat} - _nodes_in(operands)))
        return results

    def _count(self, operations: int) -> None:
        self.operations += max(1, operations)
        refuse_size(self.operations)

    def _call(self, body: Any, function: str | None, operands: list[np.ndarray]) -> list[np.ndarray]:
        # Two functions of jax.numpy are recognised whole: their own programs are long, or index by value.
        if operands and operands[0].dtype == object:
            if function == "remainder" and self._behaves_like(body, [-7.0, 3.0], 2.0):
                return [elementwise(partial(apply, "mod"), *map(as_nodes, operands))]
            if function == "_interp":
                return [self._interpolate(body, operands)]
        return self.run(body, operands)

    def _behaves_like(self, body: Any, arguments: Sequence[Any], expected: float) -> bool:
        inputs = [variable.aval for variable in getattr(body, "jaxpr", body).invars]
        if len(inputs) != len(arguments):
            return False
        operands = [
            np.broadcast_to(x, aval.shape).astype(aval.dtype) for x, aval in zip(arguments, inputs, strict=True)
        ]
        results = self.run(body, operands)
        return len(results) == 1 and bool(np.all(results[0] == expected))

    def _interpolate(self, body: Any, operands: list[np.ndarray]) -> np.ndarray:
        ramp = np.arange(rows := operands[1].size)
        if all(self._behaves_like(body, [x, ramp, ramp, rows], y) for x, y in ((-rows, 0), (rows + 1, 1))):
            return self._periodic(*operands)
        if not all(self._behaves_like(body, [x, ramp, ramp], end) for x, end in ((-1, 0), (rows, rows - 1))):
            raise InputError("jnp.interp is supported without left and right. Use jnp.where for the values outside.")
        if operands[1].dtype != object:
            if len(wrong := np.flatnonzero(~(np.diff(operands[1]) >= 0))):
                i = int(wrong[0]) + 1
                raise InputError(f"jnp.interp: xp[{i}] = {operands[1][i]:g} is out of order. Sort the rows by xp.")
            if self._is_data(*operands) and (rows > _MOST_BRANCHES or np.diff(operands[1]).all()):
                return elementwise(self._table(operands[1], operands[2], "linear"), operands[0])
        if rows > _MOST_BRANCHES:
            raise InputError(
                f"jnp.interp has {rows:,} rows that depend on parameters or states. Interpolate in constant arrays,"
                " and scale or shift the result, as in a*jnp.interp(t - lag, days, values)."
            )
        points, knots, heights = map(as_nodes, operands)
        self._count(5 * points.size * knots.size)

        def at(x: Node) -> Node:
            lines = [
                add(y0, mul(sub(x, x0), div(sub(y1, y0), sub(x1, x0))))
                for (x0, y0), (x1, y1) in pairwise(zip(knots, heights, strict=True))
            ]
            return piecewise(x, list(knots), [heights[0], *lines, heights[-1]])

        return elementwise(at, points)

    def _periodic(self, points: np.ndarray, knots: np.ndarray, heights: np.ndarray, period: np.ndarray) -> np.ndarray:
        if any(array.dtype == object for array in (knots, heights, period)):
            raise InputError(
                "jnp.interp with a period needs constant arrays and a constant period. Or pass t % period."
            )
        return elementwise(self._table(knots, heights, "linear", float(period)), points)

    def _is_data(self, points: np.ndarray, *columns: np.ndarray) -> bool:
        most = _MOST_ROWS_OF_TIME if names_in(as_nodes(points).flat).isdisjoint(self.states) else _MOST_ROWS_OF_STATES
        return all(column.dtype != object and column.size > most for column in columns)

    def _table(
        self, times: np.ndarray, values: np.ndarray, kind: Interpolation, repeat: float | None = None
    ) -> DataTable:
        with located("its table of data"):
            refuse_faulty_rows(times := times.astype(float), values := values.astype(float))
        for table in self.tables:
            if (table.interpolation, table.repeat) == (kind, repeat) and np.array_equal(
                [table.times, table.values], [times, values]
            ):
                return table
        used = {*self.taken, *(table.name for table in self.tables)}
        label = next(label for i in count(1) if (label := f"data{i}") not in used)
        self.tables.append(DataTable(label, times, values, kind, repeat, "warn"))
        return self.tables[-1]

    def _branch(self, branches: Sequence[Any], index: np.ndarray, operands: list[np.ndarray]) -> list[np.ndarray]:
        if index.dtype != object:
            return self.run(branches[int(np.clip(index, 0, len(branches) - 1))], operands)
        test = index.item()
        results = []
        for options in zip(*(self.run(branch, operands) for branch in branches), strict=True):
            rows = zip(*(as_nodes(option).flat for option in options), strict=True)
            chosen = [where(test, row[1], row[0]) if len(row) == 2 else select(test, *row) for row in rows]
            results.append(np.array(chosen, dtype=object).reshape(options[0].shape))
        return results

    def _scan(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        jaxpr = getattr(body, "jaxpr", body)
        # What is scanned over has one more axis outside the loop than inside. JAX versions differ in how they say so.
        whole, carried = (
            sum(outer.aval.ndim == inner.aval.ndim for outer, inner in zip(*sides, strict=True))
            for sides in ((equation.invars, jaxpr.invars), (equation.outvars, jaxpr.outvars))
        )
        fixed, carry, sequences = operands[: whole - carried], operands[whole - carried : whole], operands[whole:]
        stacks = [np.empty(variable.aval.shape, dtype=object) for variable in equation.outvars[carried:]]
        self._count(length)
        for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
            results = self.run(body, [*fixed, *carry, *(sequence[i, ...] for sequence in sequences)])
            carry = results[:carried]
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[i, ...] = as_nodes(result)
        return [*carry, *map(_plain_if_constant, stacks, equation.outvars[carried:])]

    def _while(self, params: dict[str, Any], operands: list[np.ndarray]) -> list[np.ndarray]:
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = operands[last:]
        while True:
            (going,) = self.run(params["cond_jaxpr"], [*operands[:first], *carry])
            if going.dtype == object:
                raise InputError("a loop's length depends on the time, a state or a parameter. Give it a fixed length.")
            if not going:
                return carry
            self._count(1)
            carry = self.run(params["body_jaxpr"], [*operands[first:last], *carry])


def _nodes_in(operands: Sequence[np.ndarray]) -> set[Node]:
    return {node for operand in operands if operand.dtype == object for node in operand.flat}


def _plain_if_constant(array: np.ndarray, variable: Any) -> np.ndarray:
    if any(node.op != "number" for node in array.flat):
        return array
    return np.array([node.value for node in array.flat]).reshape(array.shape).astype(variable.aval.dtype)


def _refuse_random_keys(values: Sequence[Any]) -> None:
    if any(jax.numpy.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key) for value in values):
        raise InputError(f"it draws random numbers, and {NOISE}")
