"""dask's workers have several threads by default, and so has a small sweep. They share each analysis."""

import sys
from pathlib import Path

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import ecosweep as es
from ecosweep.sweeps.request import ANALYSES

FISHERY = Path(__file__).parents[1] / "cases" / "gordon-schaefer.toml"
OPTIONS = {"t_end": 50, "threshold": "E=0:10", "invariant_set": "x <= K", "lyapunov_function": "(x - x_eq)^2"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "vary", "options"),
    [
        (FISHERY, {"K": "60:90:8"}, {"analyses": sorted(ANALYSES.keys() - {"delay"}), **OPTIONS}),
        ("threshold-delay", {"tau": "0.1:3:8"}, {"analyses": ["delay", "trajectory"], "t_end": 20}),
    ],
    ids=["every other analysis", "delays"],
)
def test_every_analysis_gives_the_same_bits_on_a_worker_with_four_threads(model, vary, options):
    where = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    interval = sys.getswitchinterval()
    with (
        LocalCluster(n_workers=1, threads_per_worker=4, **where) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        sys.setswitchinterval(1e-4)  # so that the threads cut in on each other often
        try:
            threaded = es.sweep(model, vary, client=client, chunk_points=1, **options)
        finally:
            sys.setswitchinterval(interval)
    xr.testing.assert_identical(threaded, es.sweep(model, vary, workers=1, **options))
