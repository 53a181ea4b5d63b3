"""Compile a kernel once: for each process in memory, and for each machine on disk."""

import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata

from ...errors import InputError
from .device import Device

CACHE_BYTES = 512 * 2**20  # beyond this, the kernels unused for longest are removed from the disk
KERNELS_IN_MEMORY = 64

# XLA stays at 256-bit vectors unless told otherwise. A CPU without wider ones ignores the wish.
# The pass that spreads a large operation over threads makes code that cannot be linked inside `as_one_kernel`.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_DIGEST_BYTES = hashlib.sha256().digest_size

_loaded: dict[str, Any] = {}
_compiling = Lock()


def require(device: Device) -> Any:
    """The JAX device to run on. A missing GPU is an error, never a quiet run on the CPU."""
    try:
        return jax.local_devices(backend=device.platform)[0]
    except RuntimeError as error:
        if device.platform == "cpu":
            raise InputError(f"JAX cannot use the CPU ({error}). Unset JAX_PLATFORMS, or add cpu to it.") from None
        raise InputError(
            "--device gpu: JAX finds no GPU on this machine. With an NVIDIA GPU and its driver, install the extra "
            "with: pip install 'ecosweep[cuda]'. Otherwise use --device cpu."
        ) from None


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
    `build` is called only if neither this process nor the disk has the kernel.
    """
    target = require(device)
    leaves, structure = jax.tree.flatten(tuple(example_args))
    shapes = [(np.shape(leaf), np.result_type(leaf)) for leaf in leaves]
    identity = repr((key, shapes, str(structure), device, target.id, target.device_kind, _source(), _environment()))
    name = hashlib.sha256(identity.encode()).hexdigest()

    with _compiling, tracing_settings(), jax.default_device(target):
        executable = _loaded.pop(name, None) or _read(name, target)
        if executable is None:
            # JAX 0.12 deprecates the class for a function that 0.10 lacks.
            place = (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(
                target
            )
            abstract = structure.unflatten([jax.ShapeDtypeStruct(*shape, sharding=place) for shape in shapes])
            executable = _compile(jax.jit(build()).lower(*abstract), name, device, target)
        _loaded[name] = executable
        if len(_loaded) > KERNELS_IN_MEMORY:
            del _loaded[next(iter(_loaded))]

    def run(*args: Any) -> Any:
        with tracing_settings():
            return jax.tree.map(np.asarray, executable(*args))

    return run


def _compile(lowered: Any, name: str, device: Device, target: Any) -> Any:
    """The machine code is kept under the program's digest too, since other source often traces to the same program."""
    options = _CPU_OPTIONS if device.platform == "cpu" else {}
    program = (lowered.as_text(), str(lowered.in_tree), str(lowered.out_tree), options, target.id, target.device_kind)
    digest = hashlib.sha256(repr((program, _environment())).encode()).hexdigest()
    executable = _read(digest, target)
    if executable is None:
        executable = lowered.compile(dict(options))
        _write(digest, executable)
    with suppress(OSError):
        _path(name).unlink(missing_ok=True)
        _path(name).hardlink_to(_path(digest))
    return executable


def _path(name: str) -> Path:
    return cache_folder() / f"{name}.kernel"


def cache_folder() -> Path:
    chosen = os.environ.get("ECOSWEEP_CACHE")
    return Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ecosweep"


@cache
def _source() -> str:
    package = Path(__file__).parents[2]
    source = hashlib.sha256()
    for path in sorted([*package.glob("kernels/**/*.py"), *package.glob("models/**/*.py")]):
        source.update(path.read_bytes())
    return source.hexdigest()


@cache
def _environment() -> str:
    """All that decides the machine code besides the program. Nodes of a cluster share a home folder."""
    versions = jax.__version__, jaxlib.version.__version__, platform.python_version()
    return repr((versions, platform.machine(), _processor(), os.environ.get("XLA_FLAGS")))


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _read(name: str, target: Any) -> Any:
    # A cache only saves time, so whatever is wrong with it, the answer is to compile again.
    with suppress(Exception):
        path = _path(name)
        with path.open("rb") as file:
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                return None  # loading a kernel runs its code, so another user's file is not trusted
            digest, content = file.read(_DIGEST_BYTES), file.read()
        if hashlib.sha256(content).digest() == digest:
            with suppress(OSError):
                path.touch()
            if b"lapack_" in content:  # JAX links LAPACK when it lowers a call to it, and without that a call crashes
                jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
            return serialize_executable.deserialize_and_load(
                *pickle.loads(content), backend=target.client, execution_devices=[target]
            )
    return None


def _write(name: str, executable: Any) -> None:
    with suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(executable))
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, partial = tempfile.mkstemp(suffix=".kernel", dir=folder)
        with os.fdopen(handle, "wb") as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(partial, _path(name))
        _trim(folder)


def _trim(folder: Path) -> None:
    total = 0
    files = [(path.stat(), path) for path in folder.glob("*.kernel")]
    for details, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += details.st_size
        if total > CACHE_BYTES:
            path.unlink()
