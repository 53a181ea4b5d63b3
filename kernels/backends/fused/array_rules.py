"""JAX's primitives on arrays, each as a rule for one element or as writes to a target."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from . import scalars
from .programs import Operand, Operation, Untranslatable
from .scalars import BOOL, INDEX, literal
from .tensors import MOST_CHAINED, CWriter, Index, Position, Shape, Target, Tensor, flat, is_small, shifted

Rule = Callable[..., Tensor | list[Tensor]]  # of the writer, the operation and its operands

_COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or", "xor": "xor"}
_SCATTERS = {"scatter": None, **{f"scatter_{name}": name for name in ("add", "sub", "mul", "min", "max")}}


def results_of(writer: CWriter, operation: Operation, operands: Sequence[Tensor]) -> list[Tensor]:
    results = _RULES.get(operation.name.replace("-", "_"), _elementwise)(writer, operation, *operands)
    return results if isinstance(results, list) else [results]


def _combined(writer: CWriter, name: str, dtype: np.dtype, *x: str) -> str:
    return scalars.apply(writer.let, name, {}, dtype, dtype, x)


def _elementwise(writer: CWriter, operation: Operation, *operands: Tensor) -> Tensor:
    out = operation.outputs[0]
    alike = all(len(x.shape) in (0, len(out.shape)) for x in operands)
    if len(operation.outputs) > 1 or not operands or not alike:
        raise Untranslatable(f"the operation '{operation.name}'")

    def rule(index: Index, *operands: Tensor) -> str:
        x = [a.at(tuple(i if n > 1 else 0 for i, n in zip(index, a.shape, strict=False))) for a in operands]
        return scalars.apply(writer.let, operation.name, operation.params, operands[0].dtype, out.dtype, x)

    return writer.computed(out.shape, out.dtype, rule, operands, cost=1, in_order=True)


def moved(writer: CWriter, shape: Shape, x: Tensor, source: Callable[[Index], Sequence[Position]]) -> Tensor:
    """The array whose element at an index is that of x at `source(index)`."""
    return writer.computed(shape, x.dtype, lambda index, x: x.at(tuple(source(index))), [x])


def _reshape(writer: CWriter, operation: Operation, x: Tensor) -> Tensor:
    shape = operation.outputs[0].shape
    if operation.name == "reshape" and (order := operation.params["dimensions"]) is not None:
        x = _permuted(writer, x, order)
    if x.elements is not None:
        return writer.small(shape, x.dtype, x.elements)
    if x.buffer:
        return writer.in_buffer(shape, x.buffer)

    def rule(index: Index, x: Tensor) -> str:
        if [n for n in shape if n > 1] == [n for n in x.shape if n > 1]:
            positions = (i for i, n in zip(index, shape, strict=True) if n > 1)
            return x.at(tuple(next(positions) if n > 1 else 0 for n in x.shape))
        place, steps = flat(index, shape), [(prod(x.shape[k + 1 :]), n) for k, n in enumerate(x.shape)]
        if isinstance(place, int):
            return x.at(tuple(place // step % n for step, n in steps))
        return x.at(tuple(writer.let(INDEX, f"(unsigned){place} / {step} % {n}") if n > 1 else 0 for step, n in steps))

    return writer.computed(shape, x.dtype, rule, [x], in_order=True)


def _broadcast(writer: CWriter, operation: Operation, x: Tensor) -> Tensor:
    shape, axes = operation.outputs[0].shape, operation.params["broadcast_dimensions"]
    if prod(shape) == prod(x.shape) and list(axes) == sorted(axes):
        return _reshape(writer, operation, x)
    return moved(writer, shape, x, lambda index: [index[k] if n > 1 else 0 for k, n in zip(axes, x.shape, strict=True)])


def _permuted(writer: CWriter, x: Tensor, order: Sequence[int]) -> Tensor:
    return moved(writer, tuple(x.shape[k] for k in order), x, lambda index: [index[k] for k in np.argsort(order)])


def _reversed(writer: CWriter, operation: Operation, x: Tensor) -> Tensor:
    axes = operation.params["dimensions"]
    return moved(
        writer, x.shape, x, lambda at: [shifted(i, x.shape[k] - 1, -1) if k in axes else i for k, i in enumerate(at)]
    )


def _tiled(writer: CWriter, operation: Operation, x: Tensor) -> Tensor:
    def source(index: Index) -> list[Position]:
        return [i % n if isinstance(i, int) else f"({i} % {n})" for i, n in zip(index, x.shape, strict=True)]

    return moved(writer, operation.outputs[0].shape, x, source)


def _window(writer: CWriter, shape: Shape, x: Tensor, starts: Sequence[Position], steps: Any = None) -> Tensor:
    return moved(writer, shape, x, lambda index: list(map(shifted, index, starts, steps or [1] * len(shape))))


def _slice(writer: CWriter, operation: Operation, x: Tensor) -> Tensor:
    starts, steps = map(int, operation.params["start_indices"]), map(int, operation.params["strides"] or ())
    return _window(writer, operation.outputs[0].shape, x, list(starts), list(steps))


def _corners(parts: Sequence[Operand | Tensor], axis: int) -> list[list[int]]:
    """Where each part begins, when they are joined along the axis."""
    starts = accumulate((part.shape[axis] for part in parts[:-1]), initial=0)
    return [[start * (k == axis) for k in range(len(parts[0].shape))] for start in starts]


def _split(writer: CWriter, operation: Operation, x: Tensor) -> list[Tensor]:
    corners = _corners(operation.outputs, operation.params["axis"])
    return [_window(writer, out.shape, x, corner) for out, corner in zip(operation.outputs, corners, strict=True)]


def layer(writer: CWriter, x: Tensor, axis: int, position: Position) -> Tensor:
    return moved(writer, x.shape[:axis] + x.shape[axis + 1 :], x, lambda at: (*at[:axis], position, *at[axis:]))


def _unstack(writer: CWriter, operation: Operation, x: Tensor) -> list[Tensor]:
    return [layer(writer, x, operation.params["axis"], i) for i in range(len(operation.outputs))]


def _starts(writer: CWriter, whole: Shape, part: Shape, starts: Sequence[Tensor]) -> list[Position]:
    return [writer.clamped(start.at(()), n - size) for start, n, size in zip(starts, whole, part, strict=True)]


def _dynamic_slice(writer: CWriter, operation: Operation, x: Tensor, *starts: Tensor) -> Tensor:
    shape = operation.outputs[0].shape
    return _window(writer, shape, x, _starts(writer, x.shape, shape, starts))


def _paste(target: Target, part: Tensor, starts: Sequence[Position], steps: Sequence[int] = ()) -> Tensor:
    for index in target.writer.each(part.shape):
        target.write(tuple(map(shifted, index, starts, steps or [1] * len(index))), part.at(index))
    return target.value()


def _to_change(writer: CWriter, x: Tensor, others: Sequence[Tensor], shared: bool = False) -> Target:
    """x itself if nothing will read its buffer again, and otherwise a copy."""
    wanted = writer.read_later().union(*(other.reads for other in others))
    with writer.keeping([x, *others]):
        return Target(writer, x.shape, x.dtype, shared, None if x.buffer in wanted else x.buffer).assign(x)


def _dynamic_update(writer: CWriter, operation: Operation, x: Tensor, part: Tensor, *starts: Tensor) -> Tensor:
    return _paste(_to_change(writer, x, [part]), part, _starts(writer, x.shape, part.shape, starts))


def _concatenate(writer: CWriter, operation: Operation, *parts: Tensor) -> Tensor:
    target = Target(writer, operation.outputs[0].shape, operation.outputs[0].dtype)
    for part, corner in zip(parts, _corners(parts, operation.params["dimension"]), strict=True):
        _paste(target, part, corner)
    return target.value()


def _stack(writer: CWriter, operation: Operation, *parts: Tensor) -> Tensor:
    target, axis = Target(writer, operation.outputs[0].shape, operation.outputs[0].dtype), operation.params["axis"]
    for i, part in enumerate(parts):
        for index in writer.each(part.shape):
            target.write((*index[:axis], i, *index[axis:]), part.at(index))
    return target.value()


def _pad(writer: CWriter, operation: Operation, x: Tensor, padding: Tensor) -> Tensor:
    shape = operation.outputs[0].shape
    target = Target(writer, shape, x.dtype).assign(moved(writer, shape, padding, lambda _: ()))
    lows, _, gaps = ([int(a) for a in column] for column in np.reshape(operation.params["padding_config"], (-1, 3)).T)
    steps = [gap + 1 for gap in gaps]
    # Negative padding cuts elements off.
    kept = [[i for i in range(n) if 0 <= lows[k] + i * steps[k] < shape[k]] for k, n in enumerate(x.shape)]
    firsts = [min(positions, default=0) for positions in kept]
    part = _window(writer, tuple(map(len, kept)), x, firsts)
    return _paste(target, part, list(map(shifted, firsts, lows, steps)), steps)


def _iota(writer: CWriter, operation: Operation) -> Tensor:
    out, axis = operation.outputs[0], operation.params["dimension"]

    def rule(index: Index) -> str:
        return writer.let(out.dtype, i) if isinstance(i := index[axis], str) else literal(i, out.dtype)

    return writer.computed(out.shape, out.dtype, rule)


def _empty(writer: CWriter, operation: Operation) -> Tensor:
    return writer.constant(np.zeros(operation.outputs[0].shape, operation.outputs[0].dtype))


def _merged(rank: int, *groups: tuple[Sequence[int], Sequence[Position]]) -> Index:
    """An index from the positions along some groups of axes. The last group's axes are all that are left."""
    known = {axis: position for axes, positions in groups[:-1] for axis, position in zip(axes, positions, strict=True)}
    rest = iter(groups[-1][1])
    return tuple(known[axis] if axis in known else next(rest) for axis in range(rank))


def _folded(
    writer: CWriter, shape: Shape, looped: bool, first: Sequence[tuple[np.dtype, str]], step: Callable[..., list[str]]
) -> list[str]:
    """The scalars that `step(index, *scalars)` leaves after every index of the shape, in order."""
    totals = [Target(writer, (), dtype, shared=looped) for dtype, _ in first]
    for total, (_, value) in zip(totals, first, strict=True):
        total.write((), value)
    for index in writer.each(shape, looped):
        for total, value in zip(totals, step(index, *(total.value().at(()) for total in totals)), strict=True):
            total.write((), value)
    return [total.value().at(()) for total in totals]


def _neutral(name: str, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return literal({"add": 0.0, "mul": 1, "max": -np.inf, "min": np.inf}[name], dtype)
    low, high = (0, 1) if dtype == BOOL else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return literal({"mul": 1, "max": low, "min": high, "and": -1 if low else high}.get(name, 0), dtype)


def _total(writer: CWriter, name: str, dtype: np.dtype, shape: Shape, looped: bool, term: Callable[..., str]) -> str:
    neutral = _neutral(name, dtype)

    def step(index: Index, total: str) -> list[str]:
        return [term(index) if total is neutral else _combined(writer, name, dtype, total, term(index))]

    return _folded(writer, shape, looped, [(dtype, neutral)], step)[0]


def _reduce(writer: CWriter, operation: Operation, x: Tensor) -> Tensor:
    out, axes, name = operation.outputs[0], operation.params["axes"], _COMBINERS[operation.name.removeprefix("reduce_")]

    def rule(outer: Index, x: Tensor) -> str:
        def term(inner: Index) -> str:
            return x.at(_merged(len(x.shape), (axes, inner), ((), outer)))

        return _total(writer, name, out.dtype, tuple(x.shape[k] for k in axes), not is_small(x.shape), term)

    return writer.computed(out.shape, out.dtype, rule, [x], cost=MOST_CHAINED)


def _arg_extreme(writer: CWriter, operation: Operation, x: Tensor) -> Tensor:
    out, axes, name = operation.outputs[0], operation.params["axes"], operation.name.removeprefix("arg")

    def rule(outer: Index, x: Tensor) -> str:
        def step(inner: Index, best: str, place: str) -> list[str]:
            new, beats = x.at(_merged(len(x.shape), (axes, inner), ((), outer))), ">" if name == "max" else "<"
            better = writer.let(BOOL, f"{new} {beats} {best} || ({new} != {new} && {best} == {best})")
            return [
                writer.let(x.dtype, f"{better} ? {new} : {best}"),
                writer.let(out.dtype, f"{better} ? {inner[0]} : {place}"),
            ]

        first = [(x.dtype, _neutral(name, x.dtype)), (out.dtype, literal(0, out.dtype))]
        return _folded(writer, (x.shape[axes[0]],), not is_small(x.shape), first, step)[1]

    return writer.computed(out.shape, out.dtype, rule, [x], cost=MOST_CHAINED)


def _cumulative(writer: CWriter, operation: Operation, x: Tensor) -> Tensor:
    axis, name = operation.params["axis"], _COMBINERS[operation.name.removeprefix("cum")]
    target, looped = Target(writer, x.shape, x.dtype), not is_small(x.shape)
    for outer in writer.each(x.shape[:axis] + x.shape[axis + 1 :], looped):

        def step(inner: Index, total: str, outer: Index = outer) -> list[str]:
            i = shifted(inner[0], x.shape[axis] - 1, -1) if operation.params["reverse"] else inner[0]
            index = (*outer[:axis], i, *outer[axis:])
            target.write(index, total := _combined(writer, name, x.dtype, total, x.at(index)))
            return [total]

        _folded(writer, (x.shape[axis],), looped, [(x.dtype, _neutral(name, x.dtype))], step)
    return target.value()


def _dot(writer: CWriter, operation: Operation, left: Tensor, right: Tensor) -> Tensor:
    out, (summed, batches) = operation.outputs[0], operation.params["dimension_numbers"]
    inner_shape, n_batches = tuple(left.shape[k] for k in summed[0]), len(batches[0])
    looped, split = not (is_small(left.shape) and is_small(right.shape)), len(left.shape) - len(summed[0])

    def rule(outer: Index, *sides: Tensor) -> str:
        def term(inner: Index) -> str:
            free, factors = (outer[n_batches:split], outer[split:]), []
            for k, x in enumerate(sides):
                index = _merged(len(x.shape), (summed[k], inner), (batches[k], outer[:n_batches]), ((), free[k]))
                factors.append(x.at(index) if x.dtype == out.dtype else writer.let(out.dtype, x.at(index)))
            return _combined(writer, "mul", out.dtype, *factors)

        return _total(writer, "add", out.dtype, inner_shape, looped, term)

    sides = [writer.addressable(x) if looped else x for x in (left, right)]
    return writer.computed(out.shape, out.dtype, rule, sides, cost=MOST_CHAINED)


def _indexed(
    writer: CWriter, layout: Sequence[Sequence[int]], whole: Shape, part: Shape, indices: Tensor, index: Index
) -> tuple[Index, str]:
    """The place in the whole array of an element that is gathered or scattered, and a test that its window fits."""
    window_axes, dropped, indexed, whole_batches, index_batches = layout
    batch = tuple(i for axis, i in enumerate(index) if axis not in window_axes)
    spanned = [axis for axis in range(len(whole)) if axis not in (*dropped, *whole_batches)]
    place: list[Position] = [0] * len(whole)
    sizes, tests = [1] * len(whole), []
    for axis, own in zip(spanned, window_axes, strict=True):
        place[axis], sizes[axis] = index[own], part[own]
    for axis, own in zip(whole_batches, index_batches, strict=True):
        place[axis] = batch[own]
    for k, axis in enumerate(indexed):
        given = indices.at((*batch, k))
        start = writer.clamped(given, whole[axis] - sizes[axis])
        place[axis] = shifted(place[axis], start)
        if getattr(given, "value", None) != start:
            tests.append(f"{given} == {start}")
    return tuple(place), " && ".join(tests)


def _gather(writer: CWriter, operation: Operation, x: Tensor, indices: Tensor) -> Tensor:
    out, params = operation.outputs[0], operation.params

    def rule(index: Index, x: Tensor, indices: Tensor) -> str:
        place, fits = _indexed(writer, params["dimension_numbers"], x.shape, out.shape, indices, index)
        if not fits or params["mode"] != GatherScatterMode.FILL_OR_DROP:
            return x.at(place)
        return writer.let(x.dtype, f"{fits} ? {x.at(place)} : {literal(params['fill_value'], x.dtype)}")

    return writer.computed(out.shape, out.dtype, rule, [x, indices], cost=1)


def _scatter(writer: CWriter, operation: Operation, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
    params, name = operation.params, _SCATTERS[operation.name.replace("-", "_")]
    if name is None and params["update_jaxpr"] is not None:
        raise Untranslatable("a scatter that applies a function")
    target = _to_change(writer, x, [indices, updates], shared=not is_small(updates.shape))
    for index in writer.each(updates.shape):
        place, fits = _indexed(writer, params["dimension_numbers"], x.shape, updates.shape, indices, index)
        value = updates.at(index)
        if name:
            value = _combined(writer, name, x.dtype, target.value().at(place), value)
        target.write(place, value, "" if params["mode"] == GatherScatterMode.CLIP else fits)
    return target.value()


OVERWRITING = ("dynamic_update_slice", *_SCATTERS)  # these take care of their operands' buffers themselves

_RULES: dict[str, Rule] = {
    **dict.fromkeys(("reshape", "squeeze", "expand_dims"), _reshape),
    **{f"reduce_{name}": _reduce for name in _COMBINERS},
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin"), _cumulative),
    **dict.fromkeys(("argmax", "argmin"), _arg_extreme),
    **dict.fromkeys(_SCATTERS, _scatter),
    "broadcast_in_dim": _broadcast,
    "transpose": lambda writer, operation, x: _permuted(writer, x, operation.params["permutation"]),
    "rev": _reversed,
    "tile": _tiled,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "iota": _iota,
    "empty": _empty,
    "dot_general": _dot,
    "gather": _gather,
}
