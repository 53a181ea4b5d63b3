"""One trajectory."""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...kernels.backends.device import Device
from ...models.files.loading import ModelSource, read_model
from ...models.parsed import ParsedModel
from ..options import build_options, given_among, keywords_checked
from ..parameter_sets import check_delays_and_pulses, default_points
from .batch import Trajectory
from .options import TrajectoryOptions
from .simulation import Simulation

if TYPE_CHECKING:
    import xarray as xr

T_MAX_OVER_T_END = 100  # the default t_max, in units of t_end: one trajectory costs little
INTERVALS = (1000, 2000, 5000, 10000)  # between the times that are kept by default
INTERVALS_PER_STEP = 4  # a step of a high-order method can span a quarter of an oscillation


@keywords_checked
def simulate(
    model: ModelSource,
    t_end: float,
    *,
    window: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: str | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
    max_history: int | None = None,
    times: ArrayLike | None = None,
    behaviour: bool | None = None,
    t_max: float | None = None,
    lyapunov: Literal["auto", "largest", "spectrum"] | None = None,
    quasi_extinction: float | None = None,
) -> "xr.Dataset":
    """Integrate a model from its start to `t_end`, and say what it settles on.

    Parameters
    ----------
    model : Model, str or path
        A model, a name in the catalogue, or a model file. Change its values with `Model.with_values`.
    t_end : float
        The end of the run, which starts at t = 0.
    window : float, default 0.5
        The last share of the run, over which `minimum`, `maximum` and `average` are taken.
    rtol : float, default 1e-8
        The relative error allowed in a step.
    atol : float, optional
        The absolute error allowed in a step. Without it, a population keeps its digits however small it gets.
    solver : str, default "auto"
        The name of a diffrax solver, such as "Tsit5", "Dopri8" or "Kvaerno5".
    max_steps : int, default 1,000,000
        The attempts after which the run is given up.
    max_step : float, optional
        The longest step in time.
    max_history : int, default 10,000
        The most steps that one delay may span.
    times : array_like or str, optional
        The times at which to keep the trajectory, also as "FIRST:LAST:COUNT". The default is 1,001 to 10,001 evenly
        spaced times, according to how eventful the trajectory is.
    behaviour : bool, default True
        Whether to say what the trajectory settles on.
    t_max : float, optional
        How far to follow a trajectory that is undecided at `t_end`. The default is 100 times `t_end`.
    lyapunov : {"auto", "largest", "spectrum"}, default "auto"
        Which Lyapunov exponents to measure. "auto" gives the largest where the verdict needs or gives it.
    quasi_extinction : float, optional
        Note the time at which each state first falls under this level.

    Returns
    -------
    xarray.Dataset
        The variables of one point of a sweep, with `status`, `method` and `behaviour` in words. A model with pulses
        also has `pulses`, the number of times that each has fired by `t_end`.

    Examples
    --------
    >>> import ecosweep as es
    >>> result = es.simulate("leslie-gower-effort", t_end=10, times=[0, 5, 10], behaviour=False)
    >>> result["status"].item(), result["trajectory"].dims
    ('ok', ('time', 'state'))
    """
    options = build_options(TrajectoryOptions, given_among(locals(), TrajectoryOptions))
    return simulation(read_model(model), options, whole=True).dataset()


def simulation(model: ParsedModel, options: TrajectoryOptions, whole: bool) -> Simulation:
    point, device = default_points(model), Device(unoptimised=True)
    check_delays_and_pulses(model, point)
    if options.t_max is None and options.t_end is not None:
        options = replace(options, t_max=T_MAX_OVER_T_END * options.t_end)
    analysis = Trajectory(model, options, device, point)
    if whole and not options.times:
        pilot = Trajectory(model, replace(options, behaviour=False, lyapunov="auto"), device, point)
        wanted = INTERVALS_PER_STEP * pilot.solve(point).attempts[0]
        intervals = next((count for count in INTERVALS if count >= wanted), INTERVALS[-1])
        times = np.minimum(np.arange(intervals + 1) * analysis.t_end / intervals, analysis.t_end)
        times[-1] = analysis.t_end
        # Each time costs a step, which the user did not ask for.
        options = replace(options, times=tuple(times.tolist()), max_steps=options.max_steps + intervals)
        analysis = Trajectory(model, options, device, point)
    return Simulation.of(analysis, analysis.solve(point))
