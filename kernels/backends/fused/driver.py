"""NVIDIA Warp, which compiles and launches the same C on a CUDA device or on the CPU, and what it finds here."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

from ....errors import InputError
from .. import kernel_cache
from ..device import Device

BLOCK_THREADS = 64  # small, since a block holds its registers until its slowest thread is done
_OLDEST_WARP = (1, 20)

_starting = Lock()
_registering = Lock()  # Warp keeps its functions in tables of its own


class Gpu(NamedTuple):
    name: str
    architecture: int  # 80 for sm_80
    memory: int  # bytes
    multiprocessors: int
    problem: str | None  # why it cannot be used


class CudaSurvey(NamedTuple):
    warp: str | None  # each a version, if it is there
    toolkit: str | None
    driver: str | None
    gpus: list[Gpu]
    emulation_problem: str | None
    problem: str | None  # why the first GPU, which a run takes, cannot be used


def warp() -> Any:
    with _starting:
        return _started_warp()


@cache
def _started_warp() -> Any:
    import warp

    if tuple(map(int, warp.config.version.split(".")[:2])) < _OLDEST_WARP:
        raise ImportError(f"version {warp.config.version} is too old")
    if warp.config.kernel_cache_dir is None:  # or else the caller's own program has set Warp up
        warp.config.log_level = max(warp.config.log_level, warp.LOG_WARNING)  # it would greet on standard output
        if "WARP_CACHE_PATH" not in os.environ:
            warp.config.kernel_cache_dir = _cache_folder()
    with _standard_error_hidden():
        warp.init()
    return warp


@contextmanager
def _standard_error_hidden() -> Iterator[None]:
    """Warp's library warns that it finds no driver, even where none is wanted. `survey_cuda` says so in its place."""
    with ExitStack() as undo:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            undo.callback(os.close, kept := os.dup(2))
            undo.callback(os.dup2, kept, 2)
            os.dup2(nowhere.fileno(), 2)
        yield


def _cache_folder() -> str:
    if folder := kernel_cache.compiler_folder():
        return str(folder)
    return tempfile.mkdtemp(prefix="ecosweep-")


def survey_cuda() -> CudaSurvey:
    try:
        wp = warp()
    except (ImportError, OSError, RuntimeError) as error:
        cause = "is not installed" if isinstance(error, ModuleNotFoundError) else f"does not load ({error})"
        emulated, real = (f"NVIDIA Warp {cause}. Run: pip install 'ecosweep[{x}]'" for x in ("emulated", "cuda"))
        return CudaSurvey(None, None, None, [], emulated, real)
    toolkit, driver = wp.get_cuda_toolkit_version(), wp.get_cuda_driver_version()
    oldest = min(wp.get_cuda_supported_archs(), default=0)
    gpus = [
        Gpu(
            gpu.name,
            gpu.arch,
            gpu.total_memory,
            gpu.sm_count,
            f"the {gpu.name} is sm_{gpu.arch}, and the compiler needs sm_{oldest}" if gpu.arch < oldest else None,
        )
        for gpu in wp.get_cuda_devices()
    ]
    versions = (version and f"{version[0]}.{version[1]}" for version in (toolkit, driver))
    problem = gpus[0].problem if gpus else _why_none(toolkit, driver)
    return CudaSurvey(wp.config.version, next(versions), next(versions), gpus, None, problem)


def _why_none(toolkit: tuple[int, int] | None, driver: tuple[int, int] | None) -> str:
    if toolkit is None:
        return "NVIDIA Warp has no CUDA on this system, which is so on macOS"
    if driver is not None and driver[0] < toolkit[0]:
        return f"the NVIDIA driver is for CUDA {driver[0]}.{driver[1]}, and {toolkit[0]}.0 is needed. Update it"
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return f"the NVIDIA driver is missing or shows none with CUDA_VISIBLE_DEVICES='{visible}'"
    return "there is no NVIDIA driver, or it does not start" if driver is None else "the NVIDIA driver shows none"


@cache
def require_fused(device: Device) -> Any:
    """Warp's device. A missing GPU is an error, never a quiet run on the CPU."""
    found = survey_cuda()
    if device.platform == "gpu-emulated":
        if found.emulation_problem:
            raise InputError(f"--device gpu-emulated: {found.emulation_problem}.")
        return warp().get_device("cpu")
    if found.problem:
        raise InputError(
            f"--device gpu: no GPU can be used here: {found.problem}. It takes an NVIDIA GPU, its driver and "
            "ecosweep[cuda], and 'ecosweep devices' lists what was found. Otherwise use --device cpu."
        )
    return warp().get_device("cuda:0")


def warp_kernel(source: str) -> Any:
    """A kernel of (first item, number of items, items, shared, results) that runs a translation in each thread."""
    wp = warp()
    Bytes = wp.array(dtype=wp.uint8)
    with _registering:

        @wp.func_native(source)
        def thread(i: int, n: int, items: Bytes, shared: Bytes, results: Bytes): ...  # type: ignore  # noqa: ANN202

        options = {"enable_backward": False, "block_dim": BLOCK_THREADS}

        @wp.kernel(module="unique", module_options=options, grid_stride=False)
        def lanes(first: int, n: int, items: Bytes, shared: Bytes, results: Bytes):  # type: ignore  # noqa: ANN202
            thread(first + wp.tid(), n, items, shared, results)

    return lanes


def load(kernel: Any, target: Any) -> None:
    """Compile the kernel for the device, or take it from Warp's cache. A damaged file there is replaced."""
    wp = warp()
    try:
        wp.load_module(kernel.module, target, block_dim=BLOCK_THREADS)
    except Exception:  # Warp raises no narrower class
        for folder in Path(wp.config.kernel_cache_dir).glob(f"wp_{kernel.module.name}_???????"):
            shutil.rmtree(folder, ignore_errors=True)
        wp.load_module(kernel.module, target, block_dim=BLOCK_THREADS)


def compile_for(source: str, architecture: int, folder: str, ptx: bool = False) -> str:
    """The path of the code for a GPU that need not be here."""
    module = warp_kernel(source).module
    return str(warp().compile_aot_module(module, arch=architecture, module_dir=folder, use_ptx=ptx)[0])
