"""The options of the analysis `trajectory` and of `simulate`."""

from dataclasses import dataclass
from typing import Literal

from ..analysis import option


@dataclass(frozen=True)
class TrajectoryOptions:
    t_end: float | None = option(None, "integrate from t = 0 to this time")
    window: float = option(0.5, "the last share of the run, over which minimum, maximum and average are taken")
    rtol: float | None = option(None, "the relative error allowed in a step (default: 1e-8, or 1e-5 in float32)")
    atol: float | None = option(None, "the absolute error allowed in a step (default: none for populations)")
    solver: str = option("auto", "auto, or the name of a diffrax solver, such as Tsit5, Dopri8 or Kvaerno5")
    max_steps: int = option(1_000_000, "give a point up after this many steps")
    max_step: float | None = option(None, "the longest step in time")
    max_history: int = option(10_000, "give a point up if one delay spans this many steps")
    times: tuple[float, ...] = option((), "keep the whole trajectory at these times: FIRST:LAST:COUNT, or a list")
    behaviour: bool = option(True, "say what each trajectory settles on (default: yes)")
    t_max: float | None = option(None, "follow every trajectory that is undecided at t_end on to this time at most")
    lyapunov: Literal["auto", "largest", "spectrum"] = option(
        "auto", "auto: the largest exponent where the verdict needs or gives it; largest: everywhere; spectrum: all"
    )
    quasi_extinction: float | None = option(None, "note the time at which each state first falls under this level")
