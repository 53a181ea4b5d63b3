"""From a lane function to the C of one thread. Loops and conditions stay what they are."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np

from .array_rules import OVERWRITING, layer, results_of
from .programs import FlatProgram, Operand, Operation, Untranslatable, flattened
from .scalars import c_type, functions_for
from .tensors import CWriter, Index, Shape, Target, Tensor, flat, is_small, shifted

MOST_THREAD_BYTES = 2**18  # half of what CUDA allows a thread

# Traced code compares a value with itself, and the like, which is worth no warning.
# A loop reads the item's inputs from the cache where it uses them. Kept in registers, they would crowd out its state.
_PREAMBLE = """#ifdef __CUDA_ARCH__
#define READ_AFRESH() asm volatile("" : "+r"(i))
#else
#define READ_AFRESH()
#pragma clang diagnostic ignored "-Weverything"
#endif"""


class ArrayType(NamedTuple):
    shape: Shape  # without the axis of the items
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize


class Translation(NamedTuple):
    """`source` is the body of a function of the item `i`, the number of items `n` and three arrays of bytes.

    In `items` and `results`, each array has the item as its last axis and starts at n times its offset, so that
    neighbouring threads read neighbouring words. In `shared`, each starts at its offset.
    """

    source: str
    results: list[ArrayType]
    structure: Any  # of the results, as a JAX tree
    thread_bytes: int  # of the arrays that are not kept in registers


def offsets(arrays: Sequence[ArrayType]) -> tuple[list[int], int]:
    """Where each array starts, and where the last ends. Those with wider elements come first, so all are aligned."""
    starts, end = [0] * len(arrays), 0
    for k in sorted(range(len(arrays)), key=lambda k: -arrays[k].dtype.itemsize):
        starts[k], end = end, end + arrays[k].nbytes
    return starts, end


def shared_offsets(arrays: Sequence[ArrayType]) -> tuple[list[int], int]:
    """The same for arrays that stay in their order, so that the last may be shorter than it was declared."""
    *starts, end = accumulate((-(-array.nbytes // 8) * 8 for array in arrays), initial=0)
    return starts, end


def translate(
    function: Callable[..., Any], items: Sequence[ArrayType], shared: Sequence[ArrayType], item_first: bool = False
) -> Translation:
    """With `item_first`, each result lies in memory with the item as its first axis, as a store has it."""
    one_lane = [ArrayType((*shape, 1), dtype) for shape, dtype in items]
    abstract = [jax.ShapeDtypeStruct(*array) for array in (*one_lane, *shared)]
    traced, shapes = jax.make_jaxpr(lambda *arrays: function(*arrays), return_shape=True)(*abstract)
    program, writer = flattened(traced), CWriter()
    if any(out.shape[-1:] != (1,) for out in program.outputs):
        raise Untranslatable("a result whose last axis is not the lane")
    results = [ArrayType(out.shape[:-1], out.dtype) for out in program.outputs]

    def element(memory: str, start: int, array: ArrayType, index: Index) -> str:
        kind, place = c_type(array.dtype), flat(index, array.shape)
        if memory == "shared":
            return f"(({kind}*)(shared.data + {start}))[{place}]"
        place = f"i * {prod(array.shape)} + {place}" if memory == "results" and item_first else f"{place} * n + i"
        return f"(({kind}*)({memory}.data + {start} * n))[{place}]"

    def given(memory: str, start: int, array: ArrayType) -> Tensor:
        return writer.computed(*array, lambda index: element(memory, start, array, index))

    inputs = [
        given(memory, start, array)
        for memory, arrays, layout in (("items", one_lane, offsets), ("shared", shared, shared_offsets))
        for start, array in zip(layout(arrays)[0], arrays, strict=True)
    ]
    for start, result in zip(offsets(results)[0], _run(writer, program, inputs), strict=True):
        for index in writer.each(result.shape):
            place = element("results", start, ArrayType(result.shape, result.dtype), index)
            writer.lines.append(f"{place} = {result.at(index)};")

    thread_bytes = sum(buffer.size * buffer.dtype.itemsize for buffer in writer.buffers)
    if thread_bytes > MOST_THREAD_BYTES:
        raise Untranslatable(f"arrays of {thread_bytes // 1024:,} KiB for each point")
    body = "\n".join(writer.lines)
    tables = [text.replace("@", name) for text, name in writer.tables.items()]
    buffers = [f"{c_type(buffer.dtype)} {buffer.name}[{buffer.size}];" for buffer in writer.buffers]
    source = "\n".join([_PREAMBLE, *functions_for(body), *tables, *buffers, body])
    return Translation(source, results, jax.tree.structure(shapes), thread_bytes)


def _run(writer: CWriter, program: FlatProgram, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Writes the program's statements. Whoever takes a buffer before reading the results must keep them."""
    uses = Counter([*(x for operation in program.operations for x in operation.inputs), *program.outputs])
    values: dict[Operand, Tensor] = {}

    def bind(operands: Sequence[Operand], tensors: Sequence[Tensor]) -> None:
        values.update((x, tensor) for x, tensor in zip(operands, tensors, strict=True) if uses[x])
        for x in operands:
            if uses[x] > 1:
                values[x] = writer.cheap(values[x])

    def read(x: Operand) -> Tensor:
        uses[x] -= 1
        if x.constant is not None:
            return writer.constant(x.constant)
        return values[x] if uses[x] else values.pop(x)

    with writer.keeping(values.values()):
        bind(program.inputs, inputs)
        for operation in program.operations:
            operands = [read(x) for x in operation.inputs]
            overwrites = operation.name.replace("-", "_") in OVERWRITING
            with writer.reserving(), writer.keeping([] if overwrites else operands):
                bind(operation.outputs, _CONTROL.get(operation.name, results_of)(writer, operation, operands))
        return [read(x) for x in program.outputs]


def _carried(writer: CWriter, firsts: Sequence[Tensor]) -> list[Target]:
    return [Target(writer, x.shape, x.dtype, shared=True).assign(x) for x in firsts]


def _carry_over(writer: CWriter, carry: Sequence[Target], values: Sequence[Tensor]) -> None:
    """Assigns all at once: a value that reads what another assignment overwrites is set aside first."""
    changing = {target.buffer for target, x in zip(carry, values, strict=True) if x.buffer is not target.buffer}
    with writer.reserving(), writer.keeping(values):
        safe = [
            writer.stored(x) if x.reads & changing - {target.buffer} or target.buffer in x.reads_elsewhere else x
            for target, x in zip(carry, values, strict=True)
        ]
        for target, x in zip(carry, safe, strict=True):
            target.assign(x)


def _while(writer: CWriter, operation: Operation, operands: list[Tensor]) -> list[Tensor]:
    test, body = operation.bodies
    n_fixed = len(operands) - len(operation.outputs)
    n_tested = len(test.inputs) - len(operation.outputs)
    fixed, carry = [writer.cheap(x) for x in operands[:n_fixed]], _carried(writer, operands[n_fixed:])
    with writer.keeping(fixed), writer.block("for (;;)"):
        writer.lines.append("READ_AFRESH();")
        now = [target.value() for target in carry]
        with writer.keeping(now):
            (going,) = _run(writer, test, [*fixed[:n_tested], *now])
        if going.shape:
            raise Untranslatable("a loop that is mapped over an axis")
        writer.lines.append(f"if (!{going.at(())}) break;")
        _carry_over(writer, carry, _run(writer, body, [*fixed[n_tested:], *now]))
    return [target.value() for target in carry]


def _scan(writer: CWriter, operation: Operation, operands: list[Tensor]) -> list[Tensor]:
    (body,), length = operation.bodies, operation.params["length"]
    # What is scanned over has one more axis outside the loop than inside.
    n_whole = sum(outer.shape == inner.shape for outer, inner in zip(operation.inputs, body.inputs, strict=True))
    n_carried = sum(outer.shape == inner.shape for outer, inner in zip(operation.outputs, body.outputs, strict=True))
    fixed, sequences = [writer.cheap(x) for x in operands[: n_whole - n_carried]], operands[n_whole:]
    carry = _carried(writer, operands[n_whole - n_carried : n_whole])
    stacks = [Target(writer, out.shape, out.dtype, shared=True) for out in operation.outputs[n_carried:]]
    if length:
        # The compiler may write out a short loop over small arrays, whose indices then become constants.
        rolled = not all(is_small(x.shape) for x in operands)
        with writer.keeping(fixed), writer.counting(length, rolled) as count:
            i = shifted(count, length - 1, -1) if operation.params["reverse"] else count
            now = [target.value() for target in carry]
            results = _run(writer, body, [*fixed, *now, *(layer(writer, x, 0, i) for x in sequences)])
            for stack, result in zip(stacks, results[n_carried:], strict=True):
                for index in writer.each(result.shape):
                    stack.write((i, *index), result.at(index))
            _carry_over(writer, carry, results[:n_carried])
    return [target.value() for target in (*carry, *stacks)]


def _cond(writer: CWriter, operation: Operation, operands: list[Tensor]) -> list[Tensor]:
    targets = [Target(writer, out.shape, out.dtype, shared=True) for out in operation.outputs]
    which = writer.clamped(operands[0].at(()), len(operation.bodies) - 1)
    for i, branch in enumerate(operation.bodies):
        with writer.reserving(), writer.block(f"{'else ' * bool(i)}if ({which} == {i})"):
            for target, result in zip(targets, _run(writer, branch, operands[1:]), strict=True):
                target.assign(result)
    return [target.value() for target in targets]


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
