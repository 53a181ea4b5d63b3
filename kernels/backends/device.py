"""Which device the kernels run on, and in what precision."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Device:
    platform: Literal["cpu", "gpu"] = "cpu"
    precision: Literal["float64", "float32"] = "float64"
    tuned_for: Literal["cpu", "gpu"] | None = None  # whose lane widths and batch sizes to use, if not the platform's

    @property
    def wide(self) -> bool:
        """Whether to lay work out for a GPU: one block of many lanes, in place of many small blocks."""
        return (self.tuned_for or self.platform) == "gpu"
