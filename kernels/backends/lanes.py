"""Runs a function of one block of lanes over any number of independent items, in batches of one fixed shape."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.records import joined, taken
from .compiling import as_one_kernel, compile_ahead, compiled
from .device import Device
from .fused.launching import FusedKernel, fused_kernel

CPU_LANES = 128  # with fewer, LLVM unrolls every loop over the lanes and takes twice as long to compile
CPU_BATCH_BYTES = 2**20  # a batch stays in the cache between its copy and its use
GPU_BATCH_BYTES = 2**24
MOST_GPU_LANES = 2**17


class LaneKernel(NamedTuple):
    """`build` gives a function of arrays whose last axis is the lane, followed by arrays that all lanes share."""

    key: str
    build: Callable[[Device], Callable[..., Any]]
    numbers_per_item: int  # roughly, in and out

    def batch_shape(self, device: Device) -> tuple[int, int]:
        """The blocks in a batch, and the lanes in a block."""
        items = (GPU_BATCH_BYTES if device.wide else CPU_BATCH_BYTES) // (8 * self.numbers_per_item)
        if device.wide:
            return 1, min(MOST_GPU_LANES, max(CPU_LANES, 2 ** items.bit_length()))
        return max(1, items // CPU_LANES), CPU_LANES

    def batched(self, device: Device) -> Callable[..., Any]:
        """The function that is compiled. It works through the first `n_blocks` blocks of a batch."""
        function, lanes = self.build(device), self.batch_shape(device)[1]

        def using_all(*arrays: Array) -> tuple[Any, Array]:
            # JAX 0.10 aborts the process if one piece of machine code has an argument that it does not use.
            return function(*arrays), jnp.full(lanes, sum(a.ravel()[0].astype(jnp.float32) for a in arrays if a.size))

        block = as_one_kernel(using_all, device)

        def batch(n_blocks: Array, items: Sequence[Array], shared: Sequence[Array]) -> Any:
            def take(i: Any) -> list[Array]:
                return [lax.dynamic_slice_in_dim(array, i * lanes, lanes, array.ndim - 1) for array in items]

            def advance(i: Array, results: Any) -> Any:
                def put(whole: Array, part: Array) -> Array:
                    return lax.dynamic_update_slice_in_dim(whole, part, i * lanes, whole.ndim - 1)

                return jax.tree.map(put, results, traced(*take(i), *shared))

            traced = jax.jit(block)
            shapes = traced.eval_shape(*take(0), *shared)
            empty = jax.tree.map(lambda s: jnp.zeros((*s.shape[:-1], items[0].shape[-1]), s.dtype), shapes)
            return lax.fori_loop(0, n_blocks, advance, empty)

        return batch

    def arguments(self, items: Sequence[np.ndarray], shared: Sequence[np.ndarray], device: Device) -> tuple[Any, ...]:
        """One batch, padded with copies of its last item."""
        blocks, lanes = self.batch_shape(device)
        count = items[0].shape[-1]

        def kind(array: np.ndarray) -> Any:
            return device.precision if array.dtype.kind == "f" else array.dtype

        padded = [np.empty((*array.shape[:-1], blocks * lanes), kind(array)) for array in items]
        with np.errstate(over="ignore"):
            for whole, array in zip(padded, items, strict=True):
                whole[..., :count], whole[..., count:] = array, array[..., -1:]
            return np.int32(-(-count // lanes)), padded, [array.astype(kind(array)) for array in shared]

    def batches(
        self, items: Sequence[np.ndarray], shared: Sequence[np.ndarray], device: Device
    ) -> Iterator[tuple[slice, Any]]:
        """Each batch's place among the items, and its results with the item as their last axis."""
        if fused := self.fused(items, shared, device):
            yield slice(0, items[0].shape[-1]), fused(items, shared)
            return
        count, size, kernel = items[0].shape[-1], int(np.prod(self.batch_shape(device))), None
        for first in range(0, count, size):
            part = slice(first, min(first + size, count))
            arguments = self.arguments([array[..., part] for array in items], shared, device)
            kernel = kernel or self._compiled(arguments, device)
            yield part, taken(kernel(*arguments)[0], slice(part.stop - first))

    def compile_ahead(self, items: Sequence[np.ndarray], shared: Sequence[np.ndarray], device: Device) -> None:
        """Begin to compile in another thread, for arrays like these. One item of any value will do."""
        one = [array[..., :1] for array in items]
        compile_ahead(self.key, device, lambda: self._compiled(self.arguments(one, shared, device), device))

    def fused(self, items: Sequence[np.ndarray], shared: Sequence[np.ndarray], device: Device) -> FusedKernel | None:
        return fused_kernel(self.key, lambda: self.build(device), items, shared, device) if device.fused else None

    def _compiled(self, arguments: tuple[Any, ...], device: Device) -> Callable[..., Any]:
        return compiled(self.key, lambda: self.batched(device), arguments, device)

    def run(self, items: Sequence[np.ndarray], shared: Sequence[np.ndarray], device: Device) -> Any:
        """The results for one item or more."""
        return joined([results for _, results in self.batches(items, shared, device)])


def across(combine: Callable[[Array, Array], Array], array: Array, axis: int = 0) -> Array:
    """A reduction over a short axis, written out. Its order is fixed, and XLA fuses and vectorises it."""
    return reduce(combine, (lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])))


def total(array: Array, axis: int = 0) -> Array:
    return across(lax.add, array, axis)


def largest(array: Array, axis: int = 0) -> Array:
    return across(lax.max, array, axis)


def every(array: Array, axis: int = 0) -> Array:
    return across(lax.bitwise_and, array, axis)


def some(array: Array, axis: int = 0) -> Array:
    return across(lax.bitwise_or, array, axis)


def pick(array: Array, index: Array) -> Array:
    """`array[index]` with an index for each lane, by selection in place of a gather."""
    return reduce(lambda chosen, i: jnp.where(index == i, array[i], chosen), range(1, len(array)), array[0])
