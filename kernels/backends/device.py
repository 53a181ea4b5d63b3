"""Which device the kernels run on, and in what precision."""

from dataclasses import dataclass
from typing import Literal

Platform = Literal["cpu", "gpu", "gpu-emulated"]


@dataclass(frozen=True)
class Device:
    platform: Platform = "cpu"
    precision: Literal["float64", "float32"] = "float64"
    tuned_for: Literal["cpu", "gpu"] | None = None  # whose lane widths and batch sizes to use, if not the platform's
    # For one parameter set: compile four times as fast, and run four times as slowly. The last bits may differ, so a
    # sweep must never set it.
    unoptimised: bool = False

    @property
    def wide(self) -> bool:
        """Whether to lay work out for a GPU: one block of many lanes, in place of many small blocks."""
        return (self.tuned_for or self.platform) != "cpu"

    @property
    def fused(self) -> bool:
        """Whether lane kernels are translated to C, with one thread for each lane."""
        return self.platform != "cpu"
