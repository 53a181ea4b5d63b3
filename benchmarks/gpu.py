"""What can be measured of the GPU back end without a GPU, and with `--device gpu` a race against vmapped diffrax.

Registers and spills come from `ptxas`, which is part of NVIDIA's CUDA toolkit. Without it those rows are left out.
"""

import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from ensembles import FINAL_ONLY, RTOL, Job
from harness import Row, Settings, best_seconds
from stability_map import A1, MODEL, C

import ecosweep as es
from ecosweep.kernels.backends import kernel_cache
from ecosweep.kernels.backends.fused.driver import compile_for, warp
from ecosweep.kernels.backends.fused.launching import FusedKernel

MOST_REGISTERS = 255
FOOD_WEB = str(Path(__file__).parent / "food-web.toml")
TRAJECTORIES: dict[str, Any] = {"analyses": ["trajectory"], "t_end": 1, "behaviour": False}


def new_kernels(model: str, vary: dict[str, list[float]], **options: Any) -> list[FusedKernel]:
    """The fused kernels of a sweep, in the order of their use. Its comparison with the CPU would only compile more."""
    with mock.patch.dict(kernel_cache._loaded, clear=True), mock.patch("ecosweep.sweeps.gpu_check.GpuCheck.__call__"):
        es.sweep(model, vary, device="gpu-emulated", workers=1, **options)
        return [kernel for kernel in kernel_cache.in_memory() if isinstance(kernel, FusedKernel)]


def resources(kernel: FusedKernel, architecture: int) -> tuple[int, int]:
    """The registers of a thread, and the bytes that it spills."""
    with tempfile.TemporaryDirectory() as folder:
        ptx = Path(compile_for(kernel.translation.source, architecture, f"{folder}/kernel", ptx=True))
        command = ["ptxas", "--verbose", f"-arch=sm_{architecture}", str(ptx), "-o", f"{folder}/cubin"]
        said = subprocess.run(command, capture_output=True, text=True).stderr
        if older := re.search(r"current version is '(.*?)'", said):  # than Warp's compiler; no new instruction is used
            ptx.write_text(re.sub(r"\.version \S+", f".version {older[1]}", ptx.read_text()))
            said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return int(re.findall(r"(\d+) registers", said)[0]), sum(map(int, re.findall(r"(\d+) bytes spill stores", said)))


def register_rows(settings: Settings) -> Iterator[Row]:
    vary = {"a1": [0.55]}
    kernels = {"a point of a map": new_kernels(MODEL, vary)[0]}
    for solver in ("dopri8",) if settings.quick else ("dopri8", "kvaerno5"):
        plain, observing = new_kernels(MODEL, vary, solver=solver, **TRAJECTORIES)
        kernels |= {solver: plain, f"{solver} with reductions": observing}
    for name, kernel in kernels.items():
        (registers, spilled), (_, spilled_90) = resources(kernel, 80), resources(kernel, 90)
        job, note = f"three states, {name}, spills", f"{registers} registers on sm_80; the larger of sm_80 and sm_90"
        target = 0 if kernel.title == "trajectory" else None
        yield Row(job, "a thread's registers", max(spilled, spilled_90), 4 * MOST_REGISTERS, "B", None, target, note)


def host_row(settings: Settings) -> Row:
    """The emulated device is synchronous, so the time inside its launches can be taken out."""
    side, wp, inside = 32 if settings.quick else 768, warp(), []
    launch = wp.launch

    def timed(*args: Any, **options: Any) -> None:
        began = time.thread_time()
        launch(*args, **options)
        inside.append(time.thread_time() - began)

    def seconds(device: str, side: int) -> float:
        """Of the processor, so that writing counts in full even where it overlaps with a launch."""
        in_this_process = mock.patch("ecosweep.cluster.running.local_workers", return_value=0)
        with tempfile.TemporaryDirectory() as folder, mock.patch.object(wp, "launch", timed), in_this_process:
            axes, began = {"a1": np.linspace(*A1, side), "c": np.linspace(*C, side)}, time.process_time()
            inside.clear()
            es.sweep(MODEL, axes, store=f"{folder}/map.zarr", device=device, workers=1)
            return time.process_time() - began - sum(inside)

    for device in ("cpu", "gpu-emulated"):
        seconds(device, 16)
    ours, theirs = seconds("gpu-emulated", side), seconds("cpu", side)
    job, note = (
        f"map of {side**2:,} points, the host's time outside the launches",
        f"{1e6 * ours / side**2:.2f} µs each",
    )
    return Row(job, "the same map on the CPU", ours, theirs, "s", at_most=0.2, note=note)


def compiling_row() -> Row:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, ECOSWEEP_CACHE=folder):
        # Only the slots' number is searched for on the CPU, so it is given. The time includes running one point.
        began = time.perf_counter()
        kernels = new_kernels(FOOD_WEB, {"K": [4.0]}, t_end=1, behaviour=False, slots=256)
        for i, kernel in enumerate(kernels):
            compile_for(kernel.translation.source, 80, f"{folder}/{i}")
        seconds = time.perf_counter() - began
    note = f"{len(kernels)} kernels, traced, translated and compiled for sm_80"
    return Row("ten species, map and trajectories, first run", "a minute", seconds, 60, "s", at_most=1, note=note)


def race_row(settings: Settings) -> Row:
    side = 8 if settings.quick else 512
    job = Job("ensemble", MODEL, {"a1": (0.45, 0.65, side), "c": (0.5, 0.9, side)}, 200.0, settings)
    job.exact = job.ours(1e-12, **FINAL_ONLY)()
    theirs = job.diffrax()
    errors = job.errors(theirs())
    rtol = job.matching_rtol(errors)
    ours = job.ours(rtol, **FINAL_ONLY)
    speeds = (side**2 / best_seconds(solver, settings.repeats) for solver in (ours, theirs))
    note = f"at rtol {rtol:.2g}, for no larger an error than the peer's at {RTOL:g}"
    return Row(f"{side**2:,} trajectories on the {settings.device}", "jax.vmap(diffeqsolve)", *speeds, "/s", note=note)


def jobs(settings: Settings) -> Iterator[Row]:
    if settings.device == "gpu" or settings.quick:
        yield race_row(settings)
    if shutil.which("ptxas"):
        yield from register_rows(settings)
    yield host_row(settings)
    if not settings.quick:
        yield compiling_row()
