"""`ecosweep.sweep`"""

import os
import tempfile
from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..analyses.options import Names, given_among, keywords_checked
from ..cluster.placement import from_settings
from ..errors import InputError
from ..models.files.loading import ModelSource, read_model
from ..storage.reading import open_store
from .progress import interactive
from .request import OPTION_CLASSES, Request
from .resuming import plan_for
from .running import run_plan


@keywords_checked
def sweep(
    model: ModelSource,
    vary: Mapping[str, Any] | pd.DataFrame | str | os.PathLike[str] | None = None,
    *,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    cluster: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    extend: bool = False,
    progress: bool | None = None,
    analyses: Names | None = None,
    sample: Literal["sobol", "lhs", "random"] | None = None,
    points: int | None = None,
    seed: int | None = None,
    adaptive: bool | None = None,
    omit: Names | None = None,
    chunk_points: int | None = None,
    device: Literal["cpu", "gpu", "gpu-emulated"] | None = None,
    precision: Literal["float64", "float32"] | None = None,
    search_effort: int | None = None,
    slots: int | None = None,
    keep_eigenvalues: bool | None = None,
    keep_minors: bool | None = None,
    delay_parameter: str | None = None,
    max_delay: float | None = None,
    delay_switches: int | None = None,
    t_end: float | None = None,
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
    state_range: Names | None = None,
    starts: int | None = None,
    attractors: int | None = None,
    state_samples: int | None = None,
    invariant_set: str | None = None,
    lyapunov_function: str | None = None,
    threshold: str | None = None,
    threshold_type: Literal["any", "hopf", "fold", "branch", "kink"] | None = None,
    threshold_steps: int | None = None,
    solutions: int | None = None,
    persist: bool | None = None,
    floor: Names | None = None,
    final_floor: Names | None = None,
    path_starts: int | None = None,
    max_intervals: int | None = None,
    path_samples: int | None = None,
    best_constant: bool | None = None,
) -> xr.Dataset:
    """Run analyses at every point of a grid, a sample or a table.

    Parameters
    ----------
    model : Model, str or path
        A model, its name in the catalogue, or its file.
    vary : dict, DataFrame or path, optional
        The values of each varied parameter or start, or its range if `sample` is given. A DataFrame or the path of a
        table gives one point a row. Without it there is one point, or with `extend` the store's points.
    store : str or path, optional
        Keep the results at this path or URL, and finish the sweep that is there. Without it they come back in memory.
    client : distributed.Client, optional
        A dask client of your own to run on.
    workers : int, optional
        The number of workers to start.
    cluster : dict, optional
        What a sweep file's ``[cluster]`` table would hold.
    overwrite : bool
        Replace the store that is there.
    extend : bool
        Add points, an analysis or a longer `t_max` to the store, and compute only what is new. What is not named stays
        as the store has it.
    progress : bool, optional
        Whether to show progress. By default it is shown on a terminal and in a notebook.

    Other Parameters
    ----------------
    analyses : str, list or dict, optional
        Any of stability, delay, trajectory, basins, invariance, candidate, threshold, bionomic, msy, steady, path
        (default: stability, and trajectory too with `t_end`).
    sample : {"sobol", "lhs", "random"}, optional
        sobol, lhs or random: draw `points` points from the ranges of `vary` NAME=LOW:HIGH[:log].
    points : int, optional
        The size of the sample.
    seed : int, optional
        The seed of the sample (default: 0).
    adaptive : bool, optional
        Compute only near a change of regime, and infer the regime elsewhere.
    omit : str, list or dict, optional
        Variables to leave out of the store, to save space.
    chunk_points : int, optional
        The most points in one task and one stored chunk.
    device : {"cpu", "gpu", "gpu-emulated"}, optional
        cpu, gpu, or gpu-emulated to run the GPU's kernels on the CPU (default: cpu).
    precision : {"float64", "float32"}, optional
        float64, or float32 for fewer digits (default: float64).
    search_effort : int, optional
        Multiplies the budget of the proof, and the starts of the search for equilibria (default: 1).
    slots : int, optional
        How many equilibria a point can store (default: chosen for the model).
    keep_eigenvalues : bool, optional
        Store every eigenvalue of every equilibrium.
    keep_minors : bool, optional
        Store the Hurwitz minors of every equilibrium.
    delay_parameter : str, optional
        The delay whose critical values are sought, if the model has several.
    max_delay : float, optional
        Also store the later switches of stability, up to this delay.
    delay_switches : int, optional
        How many switches up to `max_delay` an equilibrium can store (default: 8).
    t_end : float, optional
        Integrate from t = 0 to this time.
    window : float, optional
        The last share of the run, over which minimum, maximum and average are taken (default: 0.5).
    rtol : float, optional
        The relative error allowed in a step (default: 1e-8, or 1e-5 in float32).
    atol : float, optional
        The absolute error allowed in a step (default: none for populations).
    solver : str, optional
        auto, or the name of a diffrax solver, such as Tsit5, Dopri8 or Kvaerno5 (default: auto).
    max_steps : int, optional
        Give a point up after this many steps (default: 1000000).
    max_step : float, optional
        The longest step in time.
    max_history : int, optional
        Give a point up if one delay spans this many steps (default: 10000).
    times : array_like or str, optional
        Keep the whole trajectory at these times: FIRST:LAST:COUNT, or a list.
    behaviour : bool, optional
        Say what each trajectory settles on (default: yes).
    t_max : float, optional
        Follow every trajectory that is undecided at t_end on to this time at most.
    lyapunov : {"auto", "largest", "spectrum"}, optional
        auto: the largest exponent where the verdict needs or gives it; largest: everywhere; spectrum: all (default:
        auto).
    quasi_extinction : float, optional
        Note the time at which each state first falls under this level.
    state_range : str, list or dict, optional
        Where to sample the states: u=LOW:HIGH[:log],v=... (default: widely).
    starts : int, optional
        How many starts to follow for each parameter set (default: 64).
    attractors : int, optional
        How many attractors a point can store (default: 6).
    state_samples : int, optional
        How many states to sample, for an invariant set or a Lyapunov function (default: 1024).
    invariant_set : str, optional
        Check that no solution leaves this set: inequalities joined by 'and'.
    lyapunov_function : str, optional
        Check this function of the states; u_eq is u at the equilibrium.
    threshold : str, optional
        NAME=FROM:TO[:log]: find where the regime first changes along this range.
    threshold_type : {"any", "hopf", "fold", "branch", "kink"}, optional
        Count only changes of this type: any, hopf, fold, branch or kink (default: any).
    threshold_steps : int, optional
        Scan the range in this many steps; changes that cancel within one are missed (default: 16).
    solutions : int, optional
        How many bionomic or optimal steady states to store for a point, best first (default: 1).
    persist : bool, optional
        For msy and steady, count only the states at which every population persists.
    floor : str, list or dict, optional
        The least that states may be along an optimal path, as x=10,y=2.
    final_floor : str, list or dict, optional
        The least that states may be at the end of an optimal path.
    path_starts : int, optional
        How many constant harvests the search for an optimal path starts from (default: 3).
    max_intervals : int, optional
        The most intervals on which an optimal path's controls are constant (default: 512).
    path_samples : int, optional
        Store an optimal path at this many evenly spaced times (default: 21).
    best_constant : bool, optional
        Store the best constant harvest beside each optimal path.

    Returns
    -------
    xarray.Dataset
        One variable for each result, over the varied names. With `store`, values are read when they are used.

    Examples
    --------
    >>> import ecosweep as es
    >>> result = es.sweep("leslie-gower-effort", {"a1": [0.5, 0.6]})
    >>> result["n_stable"].values.tolist()
    [1, 0]
    """
    options = given_among(locals(), *OPTION_CLASSES.values())
    vary = {} if vary is None else vary
    is_table = isinstance(vary, pd.DataFrame | str | os.PathLike)
    if not (is_table or isinstance(vary, Mapping)):
        raise InputError(f"vary is a {type(vary).__name__}. Give a dict of names and values, a DataFrame or a path.")
    axes = vary if isinstance(vary, Mapping) else {}
    request = Request(read_model(model), axes, vary if is_table else None, options)
    plan = plan_for(request, None if store is None else os.fspath(store), overwrite=overwrite, extend=extend)
    where = {**(cluster or {}), **({} if workers is None else {"workers": workers})}
    placement = from_settings(where, client, plan.device.platform)

    def run_into(location: str) -> xr.Dataset:
        shown = interactive() if progress is None else progress
        outcome = run_plan(plan, location, placement, overwrite=overwrite, show_progress=shown)
        if outcome.given_up:
            raise RuntimeError(outcome.describe_given_up())
        return open_store(location)

    if store is not None:
        return run_into(os.fspath(store))
    with tempfile.TemporaryDirectory(prefix="ecosweep-") as folder:
        result = run_into(os.path.join(folder, "sweep.zarr")).load(scheduler="synchronous")
    result.encoding.pop("source", None)
    return result
