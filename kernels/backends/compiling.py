"""Compiling a JAX function with XLA, once for each machine."""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata

from ...errors import InputError
from . import kernel_cache
from .device import Device
from .fused.driver import require_fused
from .notices import say

# XLA stays at 256-bit vectors unless told otherwise. A CPU without wider ones ignores the wish.
# The pass that spreads a large operation over threads makes code that cannot be linked inside `as_one_kernel`.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}

_this_thread = threading.local()
_fallen_back: set[str] = set()
_begun: set[tuple[str, Device]] = set()


def _note_jax_cache_hit(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.from_jax_cache = True


jax.monitoring.register_event_listener(_note_jax_cache_hit)


def xla_device(device: Device) -> Any:
    """Where XLA runs a kernel that is not fused. JAX has no GPU on some systems where Warp has one."""
    if device.fused:
        require_fused(device)
    if device.platform == "gpu":
        with suppress(RuntimeError):
            return jax.local_devices(backend="gpu")[0]
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise InputError(f"JAX cannot use the CPU ({error}). Unset JAX_PLATFORMS, or add cpu to it.") from None


def say_fallback(key: str, device: Device, reason: str) -> None:
    """Once for each kind of kernel."""
    if (title := kernel_cache.title(key)) not in _fallen_back:
        _fallen_back.add(title)
        place = xla_device(device).platform.upper()
        say(f"the {title} kernel is not fused, since {reason}. XLA runs it on the {place}.")


@contextmanager
def tracing_settings() -> Iterator[None]:
    """The JAX settings that kernels are written for, whatever the caller has chosen for their own code."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def as_one_kernel(function: Callable[..., Any], device: Device) -> Callable[..., Any]:
    """On a CPU, have XLA emit the function and its loops as one piece of machine code.

    Otherwise JAX 0.10 dispatches each operation of a loop's body on its own, which halves the speed on small arrays.
    The mark is the one that XLA itself puts on small loops; its threshold can only be raised through XLA_FLAGS, which
    would reach the caller's code too. The function must not sort, scatter or call LAPACK.
    """
    if device.platform != "cpu":
        return function

    def marked(*args: Any) -> Any:
        return set_xla_metadata(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")

    return marked


def unfused(function: Callable[..., Any], device: Device) -> Callable[..., Any]:
    """On a CPU, have the function's results computed once and kept. For use inside `as_one_kernel`.

    XLA otherwise repeats cheap arithmetic inside everything that uses it, and JAX 0.10 drops an optimization barrier
    before it does so. It never looks into a call that may not be inlined.
    """
    if device.platform != "cpu":
        return function
    traced_once = jax.jit(function)
    return lambda *args: set_xla_metadata(traced_once(*args), inlineable="false")


def compiled(
    key: str, build: Callable[[], Callable[..., Any]], example_args: Sequence[Any], device: Device
) -> Callable[..., Any]:
    """The function that `build` returns, compiled for arguments like the examples. It takes and gives NumPy arrays.

    `key` must name everything that the function depends on, apart from the arguments' shapes and ecosweep's source.
    Its first words are the kernel's name in messages. `build` is called only if neither this process nor the disk has
    the kernel.
    """
    target = xla_device(device)
    if device.fused:
        say_fallback(key, device, "its points share their memory")
    leaves, structure = jax.tree.flatten(tuple(example_args))
    shapes = [(np.shape(leaf), np.result_type(leaf)) for leaf in leaves]
    name = kernel_cache.kernel_name(key, shapes, str(structure), device, target.id, target.device_kind)

    # The machine code is kept under its program's name, since other source often traces to the same program.
    def load() -> Any:
        program = kernel_cache.read(name)
        return _executable(program.decode(), target) if program else None

    def make() -> Any:
        # JAX 0.12 deprecates the class for a function that 0.10 lacks.
        on = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
        abstract = structure.unflatten([jax.ShapeDtypeStruct(*shape, sharding=on(target)) for shape in shapes])
        lowered = jax.jit(build()).lower(*abstract)
        options = (_CPU_OPTIONS | (_UNOPTIMISED if device.unoptimised else {})) if target.platform == "cpu" else {}
        program = kernel_cache.program_name(
            lowered.as_text(), str(lowered.in_tree), str(lowered.out_tree), options, target.id, target.device_kind
        )
        executable = _executable(program, target) or _compile(lowered, options, program)
        kernel_cache.write(name, program.encode())
        return executable

    with tracing_settings(), jax.default_device(target):
        executable = kernel_cache.cached(name, key, load, make)

    def run(*args: Any) -> Any:
        with tracing_settings():
            return jax.tree.map(np.asarray, executable(*args))

    return run


def compile_ahead(key: str, device: Device, compile_kernel: Callable[[], object]) -> None:
    """Compile in another thread a kernel that is likely to be needed. Whoever needs it first waits for that thread.

    XLA leaves the interpreter free. A fused kernel is mostly traced and translated, which would gain nothing.
    """
    if device.fused or (key, device) in _begun:
        return
    _begun.add((key, device))

    def attempt() -> None:
        with suppress(Exception):  # it is raised again where the kernel is needed
            compile_kernel()

    threading.Thread(target=attempt, name="ecosweep-compile").start()


def _compile(lowered: Any, options: dict[str, Any], program: str) -> Any:
    _this_thread.from_jax_cache = False
    executable = lowered.compile(options)
    # What JAX has loaded from its own cache serialises without its machine code, and fails only when it is called.
    if not _this_thread.from_jax_cache:
        with suppress(Exception):
            kernel_cache.write(program, pickle.dumps(serialize_executable.serialize(executable)))
    return executable


def _executable(program: str, target: Any) -> Any:
    if content := kernel_cache.read(program):
        with suppress(Exception):
            if b"lapack_" in content:  # JAX links LAPACK when it lowers a call to it, and without that a call crashes
                jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
            return serialize_executable.deserialize_and_load(
                *pickle.loads(content), backend=target.client, execution_devices=[target]
            )
    return None
