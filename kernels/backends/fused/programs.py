"""A jaxpr as a plain list of operations, with its calls written out and without what no result needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

_CALLS = ("jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call")
_HINTS = ("copy", "copy_p", "stop_gradient", "optimization_barrier", "xla_metadata_value", "name", "device_put")


class Untranslatable(Exception):
    """The message names what the translator has no C for."""


@dataclass(frozen=True, eq=False)
class Operand:
    shape: tuple[int, ...]
    dtype: np.dtype
    constant: np.ndarray | None = None


class Operation(NamedTuple):
    name: str
    params: dict[str, Any]
    inputs: list[Operand]
    outputs: list[Operand]
    bodies: list["FlatProgram"]  # of a loop, or the branches of a condition


class FlatProgram(NamedTuple):
    inputs: list[Operand]
    operations: list[Operation]
    outputs: list[Operand]


def flattened(traced: Any) -> FlatProgram:
    inputs, operations = [_operand(variable.aval) for variable in _open(traced).invars], []
    outputs = _written_out(traced, inputs, operations)
    needed, kept = set(outputs), []
    for operation in reversed(operations):
        if not needed.isdisjoint(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return FlatProgram(inputs, kept[::-1], outputs)


def _open(traced: Any) -> Any:
    return getattr(traced, "jaxpr", traced)


def _operand(aval: Any, value: Any = None) -> Operand:
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype.name in ("float32", "float64")):
        raise Untranslatable(f"values of type {dtype or aval}")
    return Operand(tuple(aval.shape), dtype, None if value is None else np.asarray(value).astype(dtype))


def _written_out(traced: Any, inputs: Sequence[Operand], operations: list[Operation]) -> list[Operand]:
    """Appends the jaxpr's operations on these inputs, and returns its results."""
    jaxpr = _open(traced)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
        known[variable] = _operand(variable.aval, value)

    def read(atom: Any) -> Operand:
        return _operand(atom.aval, atom.val) if hasattr(atom, "val") else known[atom]

    for equation in jaxpr.eqns:
        name, params, operands = equation.primitive.name, equation.params, [read(atom) for atom in equation.invars]
        if name in _CALLS:
            results = _written_out(params["jaxpr" if "jaxpr" in params else "call_jaxpr"], operands, operations)
        elif name == "call_hi_primitive":  # in JAX 0.12, functions such as searchsorted stay whole until asked
            expanded = jax.make_jaxpr(partial(equation.primitive.to_lojax, **params))
            abstract = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands]
            results = _written_out(expanded(*abstract), operands, operations)
        elif name in _HINTS:
            results = operands
        elif name == "cond" and params.get("branches_platforms"):  # the last branch is for any platform
            results = _written_out(params["branches"][-1], operands[1:], operations)
        else:
            results = [_operand(variable.aval) for variable in equation.outvars]
            operations.append(Operation(name, params, operands, results, [flattened(b) for b in _bodies(equation)]))
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _bodies(equation: Any) -> Sequence[Any]:
    params = equation.params
    match equation.primitive.name:
        case "while":
            return params["cond_jaxpr"], params["body_jaxpr"]
        case "scan":
            return [params["jaxpr"]]
        case "cond":
            return params["branches"]
    return []
