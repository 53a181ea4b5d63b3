"""Stores of released formats must open for ever. Never make a fixture again: add one for a new format.

format-1.zarr is one of two parts of a real run, so that it has a computed chunk and a missing one:

    ecosweep run logistic.toml --vary r=1,2 --vary E=0.5:2.5:3 --t-end 2 --times 0,1 --keep-eigenvalues \\
        --omit minimum,maximum,average,minimum_output,maximum_output,average_output --chunk-points 3 --part 2/2

format-1-half-finished.zip is part 2/2 of the Gordon-Schaefer fishery with the flags in HALF_FINISHED.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from ecosweep.storage.queries.following import follow
from ecosweep.storage.reading import open_store
from ecosweep.studies.report.page import report_html

FIXTURE = Path(__file__).with_name("format-1.zarr")
HALF_FINISHED = (
    "--vary K=60,80.5 --vary c=1,2 --t-end 50 --analyses stability,trajectory,basins,threshold,bionomic,msy,steady"
    " --threshold E=0:10 --chunk-points 2"
)
R, K, EFFORT = 2, 10, np.array([0.5, 1.5, 2.5])


@pytest.mark.parametrize("opener", [open_store, xr.open_zarr])
def test_format_1_holds_the_closed_form_of_harvested_logistic_growth(opener):
    dataset = opener(FIXTURE)
    assert dataset["status"].values.tolist() == [[0, 0, 0], [1, 1, 1]]
    level, rate = K * (1 - EFFORT / R), R - EFFORT
    stable = follow(dataset, "stable").sel(r=R, state="x")
    np.testing.assert_allclose(stable["equilibrium"], np.maximum(level, 0), rtol=1e-12)
    np.testing.assert_allclose(stable["eigenvalue_real"].isel(mode=0), -abs(rate), rtol=1e-12)
    np.testing.assert_allclose(stable["final"], level / (1 + (level - 1) * np.exp(-2 * rate)), rtol=1e-6)


def test_every_command_reads_format_1(command, tmp_path):
    store = shutil.copytree(FIXTURE, tmp_path / "copy.zarr")
    facts = json.loads(command("info", store, "--verify", "--json")[1])
    assert (facts["points"], facts["computed"], facts["damaged"]) == (6, 3, [])
    assert facts["regimes"] == {"x": 2, "extinct": 1}
    expression = 'kind == "stable node" and trajectory.x.0 == initial_x and abs(harvest - 3.75) < 1e-9'
    assert command("query", store, expression, "--columns", "E,regime,K")[1] == "E,regime,K\n0.5,x,10.0\n1.5,x,10.0\n"
    assert "--vary r=1,2 --vary E=0.5,1.5,2.5" in report_html(store)


@pytest.mark.slow
def test_a_half_finished_store_of_format_1_resumes_with_the_variables_that_it_has(command, files, tmp_path):
    shutil.unpack_archive(FIXTURE.with_name("format-1-half-finished.zip"), tmp_path)
    store, model = tmp_path / "half.zarr", tmp_path / "gordon-schaefer.toml"
    before, variables = files(store), set(open_store(store).data_vars)
    assert open_store(store)["status"].values.tolist() == [[0, 0], [1, 1]]
    model.write_text(open_store(store).attrs["model_text"], encoding="utf-8")

    status, _, errors = command("run", model, *HALF_FINISHED.split(), "-o", store)

    assert status == 0, errors
    after, dataset = files(store), open_store(store)
    assert [name for name, content in before.items() if "zarr.json" not in name and after[name] != content] == []
    assert set(dataset.data_vars) == variables and dataset["status"].values.tolist() == [[1, 1], [1, 1]]
    capacity, cost = xr.broadcast(dataset["K"], dataset["c"])
    for name, expected in [
        ("final", capacity * (1 - 0.2 / 0.71)),
        ("threshold", 7.1),
        ("bionomic_state", 10 * cost),
        ("msy_catch", 0.71 * capacity / 4),
    ]:
        np.testing.assert_allclose(dataset[name].squeeze(), expected, rtol=1e-6, err_msg=name)
