"""`ecosweep.sweep`"""

import os
import tempfile
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from ..cluster.placement import from_settings
from ..errors import InputError
from ..models.files.loading import ModelSource, read_model
from ..storage.reading import open_store
from .plan import make_plan
from .points.space import space_of
from .progress import interactive
from .request import Request
from .running import run_plan


def sweep(
    model: ModelSource,
    vary: Mapping[str, Any] | pd.DataFrame | str | os.PathLike[str],
    *,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    cluster: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run the analyses at every point of a grid, a sample or a table.

    `vary` maps each name to its values, or to its range if `sample=` and `points=` are given. A DataFrame or the
    path of a table gives one point a row. With `store` the results stay on disk and load lazily, and a sweep that
    was cut short goes on; without it they come back in memory. `client` is the caller's own dask client, and
    `cluster` holds what a sweep file's [cluster] table would. `options` are the flags of `ecosweep run`, as in
    `t_end=200`. Progress is shown on a terminal and in a notebook, unless `progress` says otherwise.
    """
    is_table = isinstance(vary, pd.DataFrame | str | os.PathLike)
    if not (is_table or isinstance(vary, Mapping)):
        raise InputError(f"vary is a {type(vary).__name__}. Give a dict of names and values, a DataFrame or a path.")
    axes = vary if isinstance(vary, Mapping) else {}
    request = Request(read_model(model), axes, vary if is_table else None, options)
    plan = make_plan(request, space_of(request))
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
