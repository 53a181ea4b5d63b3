"""A sweep as the user asks for it, the same from flags, a sweep file and Python."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from ..analyses.analysis import option
from ..analyses.basins.batch import Basins
from ..analyses.basins.regions import Candidate, Invariance
from ..analyses.bifurcations.threshold import Threshold
from ..analyses.delays.batch import Delay
from ..analyses.harvest.path_batch import OptimalPath
from ..analyses.harvest.steady_batch import Bionomic, Msy, Steady
from ..analyses.options import check_known, converted
from ..analyses.stability.batch import Stability
from ..analyses.trajectories.batch import Trajectory
from ..models.parsed import ParsedModel

# In the order in which they run: each sees the results of those before it.
ANALYSES: dict[str, Any] = {
    "stability": Stability,
    "delay": Delay,
    "trajectory": Trajectory,
    "basins": Basins,
    "invariance": Invariance,
    "candidate": Candidate,
    "threshold": Threshold,
    "bionomic": Bionomic,
    "msy": Msy,
    "steady": Steady,
    "path": OptimalPath,
}


@dataclass(frozen=True)
class SweepOptions:
    analyses: tuple[str, ...] | None = option(
        None, f"any of {', '.join(ANALYSES)} (default: stability, and trajectory too with --t-end)"
    )
    sample: Literal["sobol", "lhs", "random"] | None = option(
        None, "sobol, lhs or random: draw --points points from the ranges of --vary NAME=LOW:HIGH[:log]"
    )
    points: int | None = option(None, "the size of the sample")
    seed: int | None = option(None, "the seed of the sample (default: 0)")
    adaptive: bool = option(False, "compute only near a change of regime, and infer the regime elsewhere")
    omit: tuple[str, ...] = option((), "variables to leave out of the store, to save space")
    chunk_points: int | None = option(None, "the most points in one task and one stored chunk")
    device: Literal["cpu", "gpu", "gpu-emulated"] = option(
        "cpu", "cpu, gpu, or gpu-emulated to run the GPU's kernels on the CPU"
    )
    precision: Literal["float64", "float32"] = option("float64", "float64, or float32 for fewer digits")


OPTION_CLASSES: dict[str, type] = {"sweep": SweepOptions} | {name: cls.Options for name, cls in ANALYSES.items()}


def option_names(*classes: type) -> list[str]:
    return list(dict.fromkeys(f.name for cls in classes or OPTION_CLASSES.values() for f in fields(cls)))


def options_among(cls: type, settings: Mapping[str, Any]) -> Any:
    return cls(**converted(cls, settings))


@dataclass(frozen=True)
class Request:
    model: ParsedModel
    vary: Mapping[str, Any]
    table: Any = None  # a path or a DataFrame
    settings: Mapping[str, Any] = field(default_factory=dict)  # the options of the sweep and of its analyses
    files: Mapping[str, str] = field(default_factory=dict)  # the sweep file that a varied name comes from

    def __post_init__(self) -> None:
        check_known(self.settings, option_names())

    @property
    def options(self) -> SweepOptions:
        return options_among(SweepOptions, self.settings)

    @property
    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self.settings.items() if value is not None}

    def place_of(self, name: str) -> str:
        return f"{self.files[name]}: " if name in self.files else ""
