"""An ensemble with a yearly cull, beside the same without it and a SciPy loop that restarts at each pulse."""

from collections.abc import Callable, Iterator

import numpy as np
from harness import Row, Settings, best_seconds
from scipy.integrate import solve_ivp

from ecosweep.analyses.parameter_sets import points_with
from ecosweep.analyses.trajectories.batch import Trajectory
from ecosweep.analyses.trajectories.options import TrajectoryOptions
from ecosweep.kernels.backends.device import Device
from ecosweep.models.files.toml_reader import model_from_text

YEARS, RTOL, SCIPY_POINTS = 100, 1e-8, 24
# A pair that cycles every four to eight years, with time in years.
PAIR = """
[equations]
N = "r*N*(1 - N/K) - a*N*P/(1 + N)"
P = "a*N*P/(2 + 2*N) - m*P"
[parameters]
r = 2
K = 4
a = 4
m = 0.9
h = 0.1
[initial]
N = 2
P = 0.5
"""
CULL = '[pulses.cull]\nevery = 1\nset = { P = "(1 - h)*P" }\n'


def _ours(text: str, grid: dict[str, np.ndarray], settings: Settings) -> Callable[[], np.ndarray]:
    model = model_from_text(text, "pair")
    points, options = points_with(model, grid), TrajectoryOptions(t_end=YEARS, rtol=RTOL, window=0, behaviour=False)
    analysis = Trajectory(model, options, Device("gpu" if settings.device == "gpu" else "cpu"), points)
    analysis.compute(points, {})
    return lambda: analysis.compute(points, {})["final"]


def _scipy(capacity: float, share: float, rtol: float) -> np.ndarray:
    def rates(t: float, y: np.ndarray) -> list[float]:
        prey, predators = y
        eaten = 4 * prey * predators / (1 + prey)
        return [2 * prey * (1 - prey / capacity) - eaten, eaten / 2 - 0.9 * predators]

    y = np.array([2, 0.5])
    for year in range(YEARS):
        y = solve_ivp(rates, (year, year + 1), y, "DOP853", rtol=rtol, atol=1e-14).y[:, -1] * [1, 1 - share]
    return y


def jobs(settings: Settings) -> Iterator[Row]:
    side = 8 if settings.quick else 128
    capacity, share = (axis.ravel() for axis in np.meshgrid(np.linspace(3, 6, side), np.linspace(0, 0.2, side)))
    grid = {"K": capacity, "h": share}
    pulsed, plain = _ours(PAIR + CULL, grid, settings), _ours(PAIR, grid, settings)
    seconds, title = best_seconds(pulsed, settings.repeats), f"{side**2:,} trajectories with {YEARS} yearly pulses"
    yield Row(title, "the same without pulses", seconds, best_seconds(plain, settings.repeats), "s", at_most=1.5)

    sample = np.linspace(0, side**2 - 1, 2 if settings.quick else SCIPY_POINTS).astype(int)

    def loop(rtol: float = RTOL) -> np.ndarray:
        return np.array([_scipy(capacity[i], share[i], rtol) for i in sample])

    exact = loop(1e-13)
    note = "largest relative error {:.1e}; SciPy's {:.1e}".format(
        *(abs(y / exact - 1).max() for y in (pulsed()[sample], loop()))
    )
    theirs = len(sample) / best_seconds(loop, settings.repeats)
    yield Row(title, "SciPy, restarted at each pulse", side**2 / seconds, theirs, "/s", 100, note=note)
