"""Before its first chunk, each process of a GPU run shows that its device gives the answers of the CPU."""

from collections.abc import Callable, Mapping

import numpy as np

from ..analyses.analysis import Analysis, Points
from ..analyses.devices.comparison import Results, cpu_reference, differences
from ..errors import ClusterError
from ..kernels.backends.device import Device
from ..kernels.backends.fused.driver import require_fused
from ..kernels.backends.notices import announced

CPU_SECONDS = 10.0  # for which the CPU computes, which limits the points of a costly sweep
FEWEST_POINTS = 4


class GpuCheck:
    """`on_device` and `on_cpu` are the same analyses, and `compute(analyses, points)` runs them."""

    def __init__(
        self,
        device: Device,
        on_device: Mapping[str, Analysis],
        on_cpu: Mapping[str, Analysis],
        probe: Points,
        compute: Callable[[Mapping[str, Analysis], Points], Results],
    ) -> None:
        self._device, self._on_device, self._on_cpu, self._compute = device, on_device, on_cpu, compute
        affordable = CPU_SECONDS / (2 * sum(analysis.seconds_per_point() for analysis in on_cpu.values()))
        count = int(min(len(probe.initial), max(affordable, FEWEST_POINTS)))
        rows = np.linspace(0, len(probe.initial) - 1, count).astype(int)
        self._points, self._passed = Points(probe.parameters[rows], probe.initial[rows]), False

    def __call__(self) -> None:
        if self._passed:
            return
        name = require_fused(self._device).name
        rtol = max(analysis.settings().get("rtol") or 0 for analysis in self._on_cpu.values())
        with announced(f"comparing {len(self._points.initial)} points with the CPU"):
            reference = cpu_reference(
                lambda points: self._compute(self._on_cpu, points), self._points, self._device.precision, rtol
            )
            found = differences(reference, self._compute(self._on_device, self._points))
        if found:
            raise ClusterError(
                f"--device {self._device.platform}: {name} does not give the answers of the CPU, so it computes no "
                f"chunk: {'; '.join(found[:3])}. Use --device cpu, and please report this with the model and the "
                "output of 'ecosweep devices --check'."
            )
        self._passed = True
