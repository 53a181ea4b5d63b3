"""`ecosweep devices --check`: a few small sweeps on a device and on the CPU, compared and timed."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any, TypedDict

import numpy as np

from ...errors import ClusterError
from ...kernels.backends.device import Device, Platform
from ...kernels.backends.notices import announced
from ...models.files.toml_reader import model_from_text
from ...models.parsed import ParsedModel
from ..analysis import Points
from ..parameter_sets import points_with
from ..stability.batch import Stability, StabilityOptions
from ..trajectories.batch import Trajectory
from ..trajectories.options import TrajectoryOptions
from .comparison import cpu_reference, differences

COMPARED_POINTS = 256
TIMED_POINTS = {"cpu": 2**12, "gpu-emulated": 2**12, "gpu": 2**17}

_MODEL = """
[equations]
prey = "prey*(1 - prey/K) - predator*prey/(1 + prey)"
predator = "predator*(0.8*prey/(1 + prey) - 0.3 - effort)"
effort = "0.2*effort*(predator - cost - effort)"

[parameters]
K = 3
cost = 1

[initial]
prey = 1
predator = 0.5
effort = 0.1
"""
_RANGES = {"K": (0.4, 4.0), "cost": (0.3, 2.5)}  # over which the predator dies out, settles, cycles or is fished
_RTOL = 1e-8
_JOBS: dict[str, tuple[Any, Any]] = {
    "stability map": (Stability, StabilityOptions()),
    "trajectories": (Trajectory, TrajectoryOptions(t_end=100, rtol=_RTOL, behaviour=False)),
    "stiff solver": (Trajectory, TrajectoryOptions(t_end=10, rtol=_RTOL, behaviour=False, solver="kvaerno5")),
}


class DeviceCheck(TypedDict):
    device: str
    job: str
    agrees: bool
    differences: list[str]
    points_per_second: float | None
    cpu_points_per_second: float


def checks(platform: Platform) -> Iterator[DeviceCheck]:
    model = model_from_text(_MODEL, "check")
    points = _points(model, COMPARED_POINTS)
    for job, (analysis, options) in _JOBS.items():
        with announced(f"checking the {job}"):
            on_cpu, on_device = (
                partial(analysis(model, options, Device(name), points).compute, earlier={})
                for name in ("cpu", platform)
            )
            reference = cpu_reference(on_cpu, points, "float64", _RTOL)
            try:
                found, speed = differences(reference, on_device(points)), _speed(on_device, model, platform)
            except ClusterError as error:
                found, speed = [str(error)], None
            cpu_speed = _speed(on_cpu, model, "cpu")
        yield {
            "device": platform,
            "job": job,
            "agrees": not found,
            "differences": found,
            "points_per_second": speed,
            "cpu_points_per_second": cpu_speed,
        }


def _points(model: ParsedModel, count: int) -> Points:
    random = np.random.default_rng(0)
    return points_with(model, {name: random.uniform(*ends, count) for name, ends in _RANGES.items()})


def _speed(compute: Any, model: ParsedModel, platform: Platform) -> float:
    points, began = _points(model, TIMED_POINTS[platform]), time.perf_counter()
    compute(points)
    return TIMED_POINTS[platform] / (time.perf_counter() - began)
