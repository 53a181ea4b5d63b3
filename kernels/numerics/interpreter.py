"""Runs a lane kernel with NumPy, one traced operation at a time.

For one parameter set that takes less time than compiling the kernel would, and far less for a model of many states.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from ..backends.compiling import tracing_settings
from ..backends.device import Device
from ..backends.lanes import LaneKernel
from .records import joined

LANES = 10007  # a kernel is traced with this many, and then any axis of this length is the lanes'
MOST_ITEMS = 2048  # at once, which bounds the memory
PROGRAMS_KEPT = 32

Operation = Callable[..., Any]  # of the number of lanes, and then of its operands
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{op: getattr(np, op) for op in ("sign", "floor", "ceil", "sqrt", "cbrt", "square", "sin", "cos", "tan")},
    **{op: getattr(np, op) for op in ("exp", "expm1", "log", "log1p", "sinh", "cosh", "tanh")},
    **{op: getattr(np, "arc" + op[1:]) for op in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", "lt", "le", "gt", "ge", "eq", "ne")},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": np.invert, "is_finite": np.isfinite},
    **{"max": np.maximum, "min": np.minimum, "pow": np.power, "rem": np.fmod, "shift_right_arithmetic": np.right_shift},
    "select_n": lambda which, first, second: np.where(which, second, first),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}
_REDUCTIONS = {"reduce_or": np.any, "reduce_and": np.all, "reduce_max": np.max, "reduce_min": np.min}
_programs: dict[Any, tuple["_Program", Any] | None] = {}
_tracing = Lock()


class _Unsupported(Exception):
    pass


def batches(
    kernel: LaneKernel, items: Sequence[np.ndarray], shared: Sequence[np.ndarray], device: Device
) -> Iterator[tuple[slice, Any]]:
    """As `kernel.batches`. On a device that is `unoptimised` it compiles nothing, if NumPy has every operation."""
    traced = None
    if device.unoptimised and device.platform == "cpu":
        items, shared = (
            [a.astype(device.precision) if a.dtype.kind == "f" else a for a in arrays] for arrays in (items, shared)
        )
        traced = _traced(
            kernel, [((*a.shape[:-1], LANES), a.dtype) for a in items] + [(a.shape, a.dtype) for a in shared]
        )
    if traced is None:
        yield from kernel.batches(items, shared, device)
        return
    (program, structure), count = traced, items[0].shape[-1]
    for first in range(0, count, MOST_ITEMS):
        part = slice(first, min(first + MOST_ITEMS, count))
        with np.errstate(all="ignore"):
            results = program(part.stop - first, *(array[..., part] for array in items), *shared)
        yield part, structure.unflatten(list(map(np.array, results)))


def run(kernel: LaneKernel, items: Sequence[np.ndarray], shared: Sequence[np.ndarray], device: Device) -> Any:
    return joined([results for _, results in batches(kernel, items, shared, device)])


def _traced(kernel: LaneKernel, shapes: list[tuple[tuple[int, ...], np.dtype]]) -> tuple["_Program", Any] | None:
    key = kernel.key, tuple(shapes)
    with _tracing, tracing_settings():
        if key not in _programs:
            if len(_programs) >= PROGRAMS_KEPT:
                del _programs[next(iter(_programs))]
            function = kernel.build(Device("gpu"))  # which leaves out the marks that steer XLA on a CPU
            jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*(jax.ShapeDtypeStruct(*s) for s in shapes))
            try:
                _programs[key] = _Program(jaxpr), jax.tree.structure(results)
            except _Unsupported:
                _programs[key] = None
        return _programs[key]


class _Program:
    """A jaxpr as a flat list of operations on numbered places. Place 0 holds the number of lanes."""

    def __init__(self, closed: Any) -> None:
        self.known: list[Any] = [None] * (1 + len(closed.jaxpr.invars))
        self.steps: list[tuple[Callable[..., Any], list[int], int | slice]] = []
        self.results = self._inlined(closed, range(1, len(self.known)))

    def __call__(self, *arguments: Any) -> list[Any]:
        values = [*arguments, *self.known[len(arguments) :]]
        for function, operands, place in self.steps:
            values[place] = function(*[values[i] for i in operands])
        return [values[i] for i in self.results]

    def _place(self, value: Any = None) -> int:
        self.known.append(value)
        return len(self.known) - 1

    def _inlined(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = closed.jaxpr
        places = dict(zip(jaxpr.invars, arguments, strict=True))
        places |= {
            v: self._place(np.asarray(c, v.aval.dtype)) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)
        }

        def place_of(atom: Any) -> int:
            dtype = atom.aval.dtype
            return self._place(np.asarray(atom.val, dtype)[()]) if isinstance(atom, Literal) else places[atom]

        for equation in jaxpr.eqns:
            op, operands = equation.primitive.name, list(map(place_of, equation.invars))
            if op in ("jit", "pjit", "closed_call", "custom_jvp_call"):
                results = self._inlined(equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands)
            else:
                results = [self._place() for _ in equation.outvars]
                target = slice(results[0], results[-1] + 1) if equation.primitive.multiple_results else results[0]
                if op in _ELEMENTWISE and (op != "select_n" or len(operands) == 3):
                    self.steps.append((_ELEMENTWISE[op], operands, target))
                else:
                    self.steps.append((_operation(op, equation), [0, *operands], target))
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(place_of, jaxpr.outvars))


def _operation(op: str, equation: Any) -> Operation:
    given, result = equation.params, equation.outvars[0].aval

    def shape(lanes: int) -> list[int]:
        return [lanes if length == LANES else length for length in result.shape]

    match op:
        case "div" if result.dtype.kind == "f":
            return lambda _, a, b: np.divide(a, b)
        case "integer_pow":
            return lambda _, x: x ** given["y"]
        case "convert_element_type":
            return lambda _, x: x.astype(result.dtype)
        case "bitcast_convert_type":
            return lambda _, x: x.view(result.dtype)
        case "broadcast_in_dim":
            axes = tuple(slice(None) if i in given["broadcast_dimensions"] else None for i in range(len(result.shape)))
            return lambda lanes, x: _filled(shape(lanes), np.asarray(x)[axes])
        case "reshape" | "squeeze" if given.get("dimensions") is None or op == "squeeze":
            return lambda lanes, x: x.reshape(shape(lanes))
        case "iota":
            return lambda lanes: np.indices(shape(lanes), result.dtype)[given["dimension"]]
        case "slice":
            ends = zip(
                given["start_indices"], given["limit_indices"], given["strides"] or [1] * len(result.shape), strict=True
            )
            window = tuple(slice(first, None if stop == LANES else stop, stride) for first, stop, stride in ends)
            return lambda _, x: x[window]
        case "dynamic_slice":
            return lambda lanes, x, *starts: x[_window(x, starts, shape(lanes))]
        case "dynamic_update_slice":
            return _updated
        case "concatenate":
            return lambda _, *parts: np.concatenate(parts, given["dimension"])
        case "stack":
            return lambda _, *parts: np.stack(parts, given["axis"])
        case "unstack":
            return lambda _, x: list(np.moveaxis(x, given["axis"], 0))
        case "split":
            return lambda _, x: np.split(x, np.cumsum(given["sizes"])[:-1], given["axis"])
        case "transpose":
            return lambda _, x: x.transpose(given["permutation"])
        case "rev":
            return lambda _, x: np.flip(x, given["dimensions"])
        case "pad" if all(low >= 0 and high >= 0 and not between for low, high, between in given["padding_config"]):
            starts = [low for low, *_ in given["padding_config"]]
            return lambda lanes, x, value: _updated(lanes, _filled(shape(lanes), value), x, *starts)
        case "while":
            return partial(
                _while,
                _Program(given["cond_jaxpr"]),
                _Program(given["body_jaxpr"]),
                given["cond_nconsts"],
                given["body_nconsts"],
            )
        case "scan" if not given["reverse"] and given["length"]:
            # Versions of JAX name these counts differently. What is not scanned over keeps its shape in the body.
            body = given["jaxpr"].jaxpr
            n_whole, n_carried = (
                sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))
                for outer, inner in ((equation.invars, body.invars), (equation.outvars, body.outvars))
            )
            return partial(_scan, _Program(given["jaxpr"]), n_whole - n_carried, n_carried, given["length"])
        case _ if op in _REDUCTIONS:
            return lambda _, x: _REDUCTIONS[op](x, tuple(given["axes"]))
    raise _Unsupported(op)


def _filled(shape: list[int], value: Any) -> np.ndarray:
    array = np.empty(shape, value.dtype)
    array[...] = value
    return array


def _window(x: np.ndarray, starts: Sequence[Any], lengths: Sequence[int]) -> tuple[slice, ...]:
    """As in XLA, a window that would stick out is moved back inside."""
    firsts = (min(max(int(s), 0), whole - length) for s, whole, length in zip(starts, x.shape, lengths, strict=True))
    return tuple(slice(first, first + length) for first, length in zip(firsts, lengths, strict=True))


def _updated(_: int, x: np.ndarray, part: np.ndarray, *starts: Any) -> np.ndarray:
    x = x.copy()
    x[_window(x, starts, part.shape)] = part
    return x


def _while(condition: _Program, body: _Program, n_condition: int, n_body: int, lanes: int, *operands: Any) -> Any:
    carry = operands[n_condition + n_body :]
    while condition(lanes, *operands[:n_condition], *carry)[0]:
        carry = body(lanes, *operands[n_condition : n_condition + n_body], *carry)
    return carry


def _scan(body: _Program, n_fixed: int, n_carried: int, length: int, lanes: int, *operands: Any) -> list[Any]:
    carry, rows = operands[n_fixed : n_fixed + n_carried], []
    for i in range(length):
        results = body(lanes, *operands[:n_fixed], *carry, *(array[i] for array in operands[n_fixed + n_carried :]))
        carry = results[:n_carried]
        rows.append(results[n_carried:])
    return [*carry, *map(np.stack, zip(*rows, strict=True))]
