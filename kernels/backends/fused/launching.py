"""Running a translated kernel: one copy to the device, launches of bounded length, and one copy back."""

import pickle
import time
from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any

import jax
import numpy as np

from ....errors import ClusterError
from .. import kernel_cache
from ..compiling import say_fallback, tracing_settings
from ..device import Device
from .driver import BLOCK_THREADS, load, require_fused, warp, warp_kernel
from .programs import Untranslatable
from .translation import ArrayType, Translation, offsets, shared_offsets, translate

# Ctrl-C is heard only between launches, and a display's watchdog ends one that takes a few seconds.
LAUNCH_SECONDS = 0.25
THREADS_PER_MULTIPROCESSOR = 256  # that fit at once, at the 255 registers that a thread may have
FIRST_WAVES = 16  # at most, in the first launch of a call, whose items may be slower than those of the last
FASTEST_GROWTH = 4  # from one launch to the next
MOST_BATCH_BYTES = 2**29  # which keeps every place in a batch within 32 bits

_device_in_use = Lock()  # one thread launches, while the others prepare or write


class FusedKernel:
    def __init__(self, translation: Translation, key: str, device: Device, item_first: bool) -> None:
        self.translation, self.title, self._item_first = translation, kernel_cache.title(key), item_first
        self._precision, self._target = device.precision, require_fused(device)
        self._kernel = warp_kernel(translation.source)
        # A wave is as many threads as run at once. A launch with fewer leaves a part of the device idle.
        self._wave = self._target.sm_count * THREADS_PER_MULTIPROCESSOR if self._target.is_cuda else BLOCK_THREADS
        self._waves, self._batch_bytes = 1, MOST_BATCH_BYTES
        try:
            load(self._kernel, self._target)
        except Exception as error:
            raise self._failure("could not be compiled and loaded", error) from error

    def __call__(self, items: Sequence[np.ndarray], shared: Sequence[np.ndarray]) -> Any:
        """The results for any number of items, with the item as their last axis."""
        item_bytes = offsets([*array_types(items, self._precision, 1), *self.translation.results])[1]
        count, done, parts = items[0].shape[-1], 0, []
        while done < count or not parts:
            size = min(count - done, max(self._batch_bytes // item_bytes, 1))
            try:
                parts.append(self._batch([array[..., done : done + size] for array in items], shared))
                done += size
            except RuntimeError as error:
                if not _out_of_memory(error) or size <= BLOCK_THREADS:
                    raise self._failure("failed", error) from error
                self._batch_bytes = size // 2 * item_bytes
        whole = parts[0] if len(parts) == 1 else [np.concatenate(alike, -1) for alike in zip(*parts, strict=True)]
        return self.translation.structure.unflatten(whole)

    def _batch(self, items: Sequence[np.ndarray], shared: Sequence[np.ndarray]) -> list[np.ndarray]:
        wp, count, types = warp(), items[0].shape[-1], self.translation.results
        starts, result_bytes = offsets(types)
        received = np.empty(result_bytes * count, np.uint8)
        if count:
            sent = _packed(items, self._precision, offsets), _packed(shared, self._precision, shared_offsets)
            with _device_in_use:
                on_device = [wp.empty(len(x), dtype=wp.uint8, device=self._target) for x in (*sent, received)]
                # All goes through the device's own stream, in order. The host's arrays outlive the last wait for it.
                for there, here in zip(on_device, sent, strict=False):
                    wp.copy(there, _on_host(here))
                self._launch(count, on_device)
                wp.copy(_on_host(received), on_device[-1])
                wp.synchronize_device(self._target)

        def result(start: int, array: ArrayType) -> np.ndarray:
            values = received[start * count : (start + array.nbytes) * count].view(array.dtype)
            if self._item_first:
                return np.moveaxis(values.reshape(count, *array.shape), 0, -1)
            return values.reshape(*array.shape, count)

        return list(map(result, starts, types))

    def _launch(self, count: int, arrays: Sequence[Any]) -> None:
        wp, first, waves = warp(), 0, min(self._waves, FIRST_WAVES)
        while first < count:
            size, began = min(waves * self._wave, count - first), time.perf_counter()
            wp.launch(self._kernel, size, [first, count, *arrays], device=self._target, block_dim=BLOCK_THREADS)
            wp.synchronize_device(self._target)  # a launch returns at once, and a fault in it shows only here
            fitting = LAUNCH_SECONDS / max(time.perf_counter() - began, 1e-9) * -(-size // self._wave)
            self._waves = waves = int(np.clip(fitting, 1, FASTEST_GROWTH * waves))
            first += size

    def _failure(self, what: str, error: Exception) -> ClusterError:
        advice = "Free the GPU's memory" if _out_of_memory(error) else "Run 'ecosweep devices --check'"
        return ClusterError(
            f"the {self.title} kernel {what} on {self._target.name} ({error}). What is stored is kept, and the same "
            f"sweep goes on from there. {advice}, or start a new store with --device cpu."
        )


def _out_of_memory(error: Exception) -> bool:
    return any(words in str(error) for words in ("Failed to allocate", "out of memory"))


def _on_host(memory: np.ndarray) -> Any:
    return warp().array(ptr=memory.ctypes.data, dtype=warp().uint8, shape=memory.shape, device="cpu")


def array_types(arrays: Sequence[np.ndarray], precision: str, item_axes: int = 0) -> list[ArrayType]:
    kinds = (np.dtype(precision) if array.dtype.kind == "f" else array.dtype for array in arrays)
    return [ArrayType(array.shape[: array.ndim - item_axes], kind) for array, kind in zip(arrays, kinds, strict=True)]


def _packed(arrays: Sequence[np.ndarray], precision: str, layout: Callable[..., tuple[list[int], int]]) -> np.ndarray:
    types = array_types(arrays, precision)
    starts, size = layout(types)
    memory = np.empty(max(size, 1), np.uint8)
    with np.errstate(over="ignore"):
        for array, start, kind in zip(arrays, starts, types, strict=True):
            memory[start : start + kind.nbytes].view(kind.dtype).reshape(kind.shape)[...] = array
    return memory


def fused_kernel(
    key: str,
    build: Callable[[], Callable[..., Any]],
    items: Sequence[np.ndarray],
    shared: Sequence[np.ndarray],
    device: Device,
    item_first: bool = False,
) -> FusedKernel | None:
    """Like `compiled`, for a function of arrays whose last axis is the lane and of arrays that all lanes share.

    None if the function cannot be translated, which a line on standard error then says.
    """
    types = array_types(items, device.precision, 1), array_types(shared, device.precision)
    compiler = require_fused(device).arch, warp().config.version  # so that one process makes the machine code too
    name = kernel_cache.kernel_name("fused", key, types, device, item_first, compiler)

    def loaded(outcome: Translation | str) -> FusedKernel | str:
        return outcome if isinstance(outcome, str) else FusedKernel(outcome, key, device, item_first)

    def from_disk() -> FusedKernel | str | None:
        content = kernel_cache.read(name)
        return loaded(pickle.loads(content)) if content else None

    def make() -> FusedKernel | str:
        try:
            with tracing_settings(), jax.default_device(jax.local_devices(backend="cpu")[0]):
                outcome = translate(build(), *types, item_first)
        except Untranslatable as error:
            outcome = str(error)
        kernel = loaded(outcome)
        kernel_cache.write(name, pickle.dumps(outcome))
        return kernel

    kernel = kernel_cache.cached(name, key, from_disk, make)
    if isinstance(kernel, str):
        say_fallback(key, device, f"it has {kernel}")
        return None
    return kernel
