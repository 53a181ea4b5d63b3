"""Arrays in one thread's C, and the writer of its statements.

A small array is one named scalar for each element, which the compiler can keep in registers. A large one is a rule
for its element at an index, which reads buffers in the thread's own memory. Such rules chain, so several operations
share one loop and no buffer lies between them.
"""

from collections import ChainMap
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import count, product
from math import prod
from typing import cast

import numpy as np

from .scalars import INDEX, Literal, bits_of, c_type, from_bits, literal

MOST_SCALARS = 32  # the elements of a small array
MOST_CHAINED = 24  # the operations in one rule
MOST_SELECTED_CONSTANTS = 6  # among more than these, a computed index looks in a table

Position = int | str  # along one axis: known now, or an expression of type int
Index = tuple[Position, ...]
Shape = tuple[int, ...]


def is_small(shape: Shape) -> bool:
    return prod(shape) <= MOST_SCALARS


def shifted(position: Position, by: Position, factor: int = 1) -> Position:
    """position * factor + by"""
    if isinstance(position, int):
        return position * factor + by if isinstance(by, int) else shifted(by, position * factor)
    scaled = position if factor == 1 else f"({position} * {factor})"
    return scaled if by == 0 else f"({scaled} + {by})"


def flat(index: Sequence[Position], shape: Shape) -> Position:
    place: Position = 0
    for position, length in zip(index, shape, strict=True):
        place = shifted(place, position, length)
    return place


def candidates(index: Index, shape: Shape) -> Iterator[tuple[int, str]]:
    """Each flat place that the index may name, with the condition under which it does."""
    ranges = [[i] if isinstance(i, int) else range(length) for i, length in zip(index, shape, strict=True)]
    for place in product(*ranges):
        tests = [f"{i} == {k}" for i, k, length in zip(index, place, shape, strict=True) if i != k and length > 1]
        yield int(flat(place, shape)), " && ".join(tests)


@dataclass(eq=False)
class Buffer:
    name: str
    dtype: np.dtype
    size: int


@dataclass(frozen=True, eq=False)
class Tensor:
    shape: Shape
    dtype: np.dtype
    at: Callable[[Index], str]  # writes what statements it needs, and returns a name or a literal
    elements: Sequence[str] | None = None  # of a small array
    buffer: Buffer | None = None  # if the array is just what this holds
    reads: frozenset[Buffer] = frozenset()
    reads_elsewhere: frozenset[Buffer] = frozenset()  # the buffers that an element reads at a place other than its own
    cost: int = 0  # the arithmetic operations in its rule


class CWriter:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.buffers: list[Buffer] = []
        self.tables: dict[str, str] = {}  # the name of each table of constants, by its text
        self.alive: list[Collection[Tensor]] = []  # all that will be read again
        self._constants: dict[tuple[Shape, np.dtype, bytes], Tensor] = {}
        self._reserved: list[Buffer] = []
        self._names: ChainMap[tuple[np.dtype, str], str] = ChainMap()
        self._numbers = count()

    def fresh_name(self) -> str:
        return f"v{next(self._numbers)}"

    def load(self, dtype: np.dtype, text: str) -> str:
        """Names the present value of something that may change."""
        name = self.fresh_name()
        self.lines.append(f"const {c_type(dtype)} {name} = ({c_type(dtype)})({text});")
        return name

    def let(self, dtype: np.dtype, text: str) -> str:
        """Names an expression of things that do not change, unless it has a name already."""
        if (name := self._names.get((dtype, text))) is None:
            name = self._names[dtype, text] = self.load(dtype, text)
        return name

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.lines.append(f"{head} {{")
        self._names = self._names.new_child()
        yield
        self._names = self._names.parents
        self.lines.append("}")

    @contextmanager
    def counting(self, length: int, rolled: bool = True) -> Iterator[Position]:
        if length == 1:
            yield 0
            return
        i = self.fresh_name()
        self.lines += ["#pragma unroll 1"] * rolled
        with self.block(f"for (int {i} = 0; {i} < {length}; ++{i})"):
            yield i

    def each(self, shape: Shape, looped: bool = False) -> Iterator[Index]:
        """Every index of a small shape, or the one index inside the loops over a large one."""
        if is_small(shape) and not looped:
            yield from np.ndindex(shape)
            return
        with ExitStack() as loops:
            yield tuple(loops.enter_context(self.counting(length)) for length in shape)

    @contextmanager
    def keeping(self, tensors: Collection[Tensor]) -> Iterator[None]:
        """Meanwhile, nothing overwrites what these read."""
        self.alive.append(tensors)
        yield
        self.alive.pop()

    @contextmanager
    def reserving(self) -> Iterator[None]:
        """The buffers that are taken in this block are not given out again before it ends."""
        before = len(self._reserved)
        yield
        del self._reserved[before:]

    def read_later(self) -> set[Buffer]:
        return {buffer for tensors in self.alive for tensor in tensors for buffer in tensor.reads}

    def take_buffer(self, dtype: np.dtype, size: int) -> Buffer:
        """A GPU sets a thread's memory aside for every thread that it could run, so buffers serve again."""
        busy = self.read_later().union(self._reserved)
        free = [buffer for buffer in self.buffers if buffer.dtype == dtype and buffer not in busy]
        if free:
            buffer = min(free, key=lambda buffer: (buffer.size < size, abs(buffer.size - size)))
            buffer.size = max(buffer.size, size)
        else:
            self.buffers.append(buffer := Buffer(self.fresh_name(), dtype, size))
        self._reserved.append(buffer)
        return buffer

    def small(self, shape: Shape, dtype: np.dtype, elements: Sequence[str]) -> Tensor:
        def at(index: Index) -> str:
            *others, (last, _) = options = list(candidates(index, shape))
            if len({elements[place] for place, _ in options}) == 1:
                return elements[last]
            if len(options) > MOST_SELECTED_CONSTANTS and all(isinstance(x, Literal) for x in elements):
                return self._table(shape, dtype, elements).at(index)
            return self.let(dtype, "".join(f"{test} ? {elements[k]} : " for k, test in others) + elements[last])

        return Tensor(shape, dtype, at, elements)

    def constant(self, value: np.ndarray) -> Tensor:
        if (key := (value.shape, value.dtype, value.tobytes())) not in self._constants:
            elements = [literal(x, value.dtype) for x in value.flat]
            self._constants[key] = (self.small if is_small(value.shape) else self._table)(*key[:2], elements)
        return self._constants[key]

    def _table(self, shape: Shape, dtype: np.dtype, elements: Sequence[str]) -> Tensor:
        def at(index: Index) -> str:
            if isinstance(place := flat(index, shape), int) or uniform:
                return elements[place if isinstance(place, int) else 0]
            entry = f"{self.tables.setdefault(text, self.fresh_name())}[{place}]"
            return self.let(dtype, entry if finite else from_bits(entry, dtype))

        values = [cast(Literal, element).value for element in elements]
        finite = np.isfinite(values).all()
        kind, entries = (c_type(dtype), elements) if finite else (f"uint{8 * dtype.itemsize}_t", map(bits_of, values))
        text = f"static const {kind} @[] = {{{', '.join(entries)}}};"
        uniform = len(set(elements)) == 1
        return Tensor(shape, dtype, at)

    def in_buffer(self, shape: Shape, buffer: Buffer) -> Tensor:
        def at(index: Index) -> str:
            return self.load(buffer.dtype, f"{buffer.name}[{flat(index, shape)}]")

        return Tensor(shape, buffer.dtype, at, buffer=buffer, reads=frozenset([buffer]))

    def stored(self, tensor: Tensor) -> Tensor:
        """A copy in a buffer of its own."""
        buffer = self.take_buffer(tensor.dtype, prod(tensor.shape))
        self.fill(buffer, tensor)
        return self.in_buffer(tensor.shape, buffer)

    def fill(self, buffer: Buffer, tensor: Tensor) -> None:
        for index in self.each(tensor.shape):
            self.lines.append(f"{buffer.name}[{flat(index, tensor.shape)}] = {tensor.at(index)};")

    def cheap(self, tensor: Tensor) -> Tensor:
        """The same array, in a form whose elements may be read many times."""
        return self.stored(tensor) if tensor.cost else tensor

    def addressable(self, tensor: Tensor) -> Tensor:
        """The same array, in a form whose elements may be read many times by a loop's index."""
        if tensor.elements is None or len(set(tensor.elements)) <= 1:
            return self.cheap(tensor)
        if all(isinstance(element, Literal) for element in tensor.elements):
            return self._table(tensor.shape, tensor.dtype, tensor.elements)
        return self.stored(tensor)

    def computed(
        self,
        shape: Shape,
        dtype: np.dtype,
        rule: Callable[..., str],
        operands: Sequence[Tensor] = (),
        cost: int = 0,
        in_order: bool = False,
    ) -> Tensor:
        """The array of `rule(index, *operands)`. `in_order`: it reads each operand of its size at its own place."""
        if is_small(shape):
            return self.small(shape, dtype, [rule(index, *operands) for index in np.ndindex(shape)])
        size = prod(shape)
        ready = [self.addressable(x) if prod(x.shape) < size else x for x in operands]
        moved = [x.reads_elsewhere if in_order and prod(x.shape) == size else x.reads for x in ready]
        tensor = Tensor(
            shape,
            dtype,
            lambda index: rule(index, *ready),
            reads=frozenset().union(*(x.reads for x in ready)),
            reads_elsewhere=frozenset().union(*moved),
            cost=cost + sum(x.cost for x in ready),
        )
        return self.stored(tensor) if tensor.cost > MOST_CHAINED else tensor

    def clamped(self, start: str, highest: int) -> Position:
        """A start that the program has computed, moved into the array as XLA does."""
        if isinstance(start, Literal) or highest == 0:
            return min(max(int(getattr(start, "value", 0)), 0), highest)
        return self.let(INDEX, f"{start} <= 0 ? 0 : {start} > {highest} ? {highest} : {start}")


class Target:
    """An array that is being written. If it is `shared` among the rounds of a loop or the branches of a condition,
    its scalars are variables. Otherwise each write only gives a scalar a new name."""

    def __init__(
        self, writer: CWriter, shape: Shape, dtype: np.dtype, shared: bool = False, buffer: Buffer | None = None
    ) -> None:
        self.writer, self.shape, self.dtype, self._shared = writer, shape, dtype, shared
        self.buffer = None if is_small(shape) else buffer or writer.take_buffer(dtype, prod(shape))
        size = 0 if self.buffer else prod(shape)
        self._names = [writer.fresh_name() if shared else literal(0, dtype) for _ in range(size)]
        writer.lines += [f"{c_type(dtype)} {name} = 0;" for name in self._names if shared]

    def write(self, index: Index, value: str, condition: str = "") -> None:
        writer = self.writer
        if self.buffer:
            assignment = f"{self.buffer.name}[{flat(index, self.shape)}] = {value};"
            writer.lines.append(f"if ({condition}) {assignment}" if condition else assignment)
            return
        for place, test in candidates(index, self.shape):
            test = " && ".join(filter(None, (test, condition)))
            text = f"{test} ? {value} : {self._names[place]}" if test else value
            if self._shared:
                writer.lines.append(f"{self._names[place]} = {text};")
            else:
                self._names[place] = writer.let(self.dtype, text) if test else value

    def assign(self, tensor: Tensor) -> "Target":
        if self.buffer is None or tensor.buffer is not self.buffer:
            for index in self.writer.each(self.shape):
                self.write(index, tensor.at(index))
        return self

    def value(self) -> Tensor:
        """What it holds now. That of a large array lasts only until the next write."""
        if self.buffer:
            return self.writer.in_buffer(self.shape, self.buffer)
        names = [self.writer.load(self.dtype, name) if self._shared else name for name in self._names]
        return self.writer.small(self.shape, self.dtype, names)
