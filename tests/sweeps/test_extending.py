"""A store is finished as it was begun, and extended by computing only what is new."""

import json
import shlex
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ecosweep as es
from ecosweep.analyses.stability import batch as stability
from ecosweep.cli.main import main
from ecosweep.sweeps.request import ANALYSES

pytestmark = pytest.mark.slow


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parents[1] / "cases" / "gordon-schaefer.toml", "fishery.toml")

    def run(flags, status=0):
        assert main(["run", "fishery.toml", "--workers=1", *shlex.split(flags)]) == status, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return run


@pytest.fixture
def computed(monkeypatch):
    """How many points each analysis is given."""
    counts = Counter()

    def counting(name, compute):
        return lambda self, points, earlier: (
            counts.update({name: len(points.initial)}),
            compute(self, points, earlier),
        )[1]

    for name, cls in ANALYSES.items():
        monkeypatch.setattr(cls, "compute", counting(name, cls.compute))
    return counts


def assert_same(store, fresh):
    xr.testing.assert_identical(xr.open_zarr(store).load(), xr.open_zarr(fresh).load())
    assert not list(Path(store).glob("status/.*"))


@pytest.mark.parametrize(
    ("old", "new", "work"),
    [
        ("--vary E=2:6:5 --vary r=0.5,1", "--vary E=0:9:10 --vary r=2,1,0.75,0.5", {"stability": 30}),
        ("--vary E=0:8:5", "--vary E=0:8:9", {"stability": 4}),
        ("--vary E=0:9 --sample sobol --points 8", "--vary E=0:9 --sample sobol --points 13", {"stability": 5}),
        ("--vary E=1,2 --omit max_real", "--vary E=1,2 --omit ''", {"stability": 2}),
        (
            "--vary E=1,2",
            "--vary E=1,2,3 --analyses stability,invariance --invariant-set x<=K",
            {"stability": 1, "invariance": 3},
        ),
        ("--vary E=1,2", "--vary E=1,2 --lyapunov-function (x-x_eq)^2", {"candidate": 2}),
        (
            "--vary E=1,2 --omit equilibrium",
            "--vary E=1,2 --omit equilibrium --lyapunov-function x",
            {"stability": 2, "candidate": 2},
        ),
        (
            "--vary E=1,2 --invariant-set x<=K",
            "--vary E=1,2 --analyses stability,invariance --invariant-set x<=K",
            {"stability": 2},
        ),
        ("--vary K=0,50", "--vary K=0,50 --analyses stability,invariance --invariant-set x<=K", {"invariance": 2}),
        ("", "--analyses stability,invariance --invariant-set x<=K", {"invariance": 1}),
    ],
)
def test_an_extended_store_equals_a_fresh_one_and_only_what_is_new_is_computed(command, computed, old, new, work):
    command(f"{old} --chunk-points 3 -o map.zarr")
    assert "--extend" in command(f"{new} -o map.zarr", status=2)
    computed.clear()
    command(f"{new} --chunk-points 4 -o map.zarr --extend")
    assert computed == work
    command(f"{new} -o fresh.zarr")
    assert_same("map.zarr", "fresh.zarr")
    for again in ("", "--extend"):
        assert "nothing was left" in command(f"{new} -o map.zarr {again}")


def test_a_longer_t_max_follows_only_the_undecided_and_the_rest_of_the_sweep_need_not_be_repeated(command, computed):
    sweep = "--vary E=0,1,2,7.09,7.11 --t-end 100"
    command(f"{sweep} --t-max 100 -o map.zarr")
    undecided = es.query("map.zarr", 'behaviour == "undecided"').count()
    computed.clear()
    assert f"{5 - undecided} kept" in command("--t-max 1e6 -o map.zarr --extend")
    assert 0 < undecided < 5 and computed == {"trajectory": undecided}
    command(f"{sweep} --t-max 1e6 -o fresh.zarr")
    assert_same("map.zarr", "fresh.zarr")
    assert "t_max is 1000000.0" in command("--t-max 500 -o map.zarr --extend", status=2)


def test_analyses_added_one_by_one_in_any_order_give_the_store_of_one_run(command):
    names = ["msy", "trajectory", "threshold", "stability", "steady", "basins", "bionomic"]
    options = {"trajectory": "--t-end 50", "threshold": "--threshold E=0:10"}
    for name in names:
        command(f"--vary K=0,60,80 --analyses {name} {options.get(name, '')} -o map.zarr --extend")
    command(f"--vary K=0,60,80 --analyses {','.join(names)} {' '.join(options.values())} -o fresh.zarr")
    assert_same("map.zarr", "fresh.zarr")


def test_an_unfinished_store_is_extended_in_parts_and_keeps_its_results_until_the_last(command, computed):
    command("--vary E=0:5:6 --chunk-points 2 --part 1/2 -o map.zarr")
    before = xr.open_zarr("map.zarr").load()
    computed.clear()
    command("--vary E=0:9:10 --chunk-points 3 --part 2/2 -o map.zarr --extend")
    xr.testing.assert_identical(xr.open_zarr("map.zarr").load(), before)
    command("--vary E=0:9:10 --chunk-points 3 --part 1/2 -o map.zarr --extend")
    assert computed == {"stability": 6}
    command("--vary E=0:9:10 -o fresh.zarr")
    assert_same("map.zarr", "fresh.zarr")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("--vary E=0:1:64", "--vary E=0:2:64", "0:2:127 has them all"),
        ("--vary E=0.1:10:3:log", "--vary E=0.5:70:3:log", "0.1:100:4:log has them all"),
        ("--vary E=1,2", "--vary E=1,2,3 --set K=3", "K is 80.5"),
        ("--vary E=1,2", "--search-effort 2", "search_effort is 1"),
        ("--vary E=1,2", "--omit kind", "kind is kept"),
        ("--vary E=1,2", "--vary r=1,2", "grid of E"),
        ("--vary E=0:9 --sample lhs --points 4", "--points 8", "sample or table"),
        ("--vary E=0:3:4 --adaptive", "--vary E=0:7:8", "adaptive"),
    ],
)
def test_what_would_lose_or_mix_results_is_refused_with_nothing_changed(command, old, new, words):
    command(f"{old} -o map.zarr")
    before = {path: path.read_bytes() for path in Path("map.zarr").rglob("*") if path.is_file()}
    assert words in command(f"{new} -o map.zarr --extend", status=2)
    assert before == {path: path.read_bytes() for path in Path("map.zarr").rglob("*") if path.is_file()}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_users_own_variable_outlives_another_analysis_and_stops_a_wider_range(command):
    command("--vary E=1,2 -o map.zarr")
    xr.Dataset({"mine": ("E", [7.0, 8.0])}, attrs={"note": "kept"}).to_zarr("map.zarr", mode="a")
    command("--invariant-set x<=K -o map.zarr --extend")
    dataset = xr.open_zarr("map.zarr")
    assert dataset["mine"].values.tolist() == [7, 8] and dataset.attrs["note"] == "kept" and "invariance" in dataset
    assert "a variable of yours, mine" in command("--vary E=1,2,3 -o map.zarr --extend", status=2)


@pytest.mark.parametrize("adaptive", ["", "--adaptive"])
def test_a_store_of_a_release_with_other_variables_settings_sizes_and_codes_is_finished(command, monkeypatch, adaptive):
    sweep, cls = f"--vary E=0:9:10 --vary r=0.5,1 {adaptive}", stability.Stability
    variables, settings = cls.variables, cls.settings

    def fewer(self):
        kinds = [replace(v, flags={0: "unused"}) for v in variables(self) if v.name == "kind"]
        return (*(v for v in variables(self) if v.name not in ("kind", "hurwitz")), *kinds)

    with monkeypatch.context() as patch:
        patch.setattr(cls, "variables", fewer)
        patch.setattr(cls, "settings", lambda self: {k: v for k, v in settings(self).items() if k != "search_effort"})
        command(f"{sweep} --slots 5 --chunk-points 4 --part 1/2 -o map.zarr")
    assert "search_effort is not set" in command(f"{sweep} --search-effort 2 -o map.zarr", status=2)
    command(f"{sweep} -o map.zarr")
    command(f"{sweep} --slots 5 --chunk-points 4 --omit hurwitz -o fresh.zarr")
    dataset = xr.open_zarr("map.zarr").load()
    xr.testing.assert_equal(dataset, xr.open_zarr("fresh.zarr").load())
    assert "search_effort" not in json.loads(dataset.attrs["analyses"])["stability"]
    assert es.query("map.zarr", 'kind == "stable node"').count() == 19  # at E = 5, r = 0.5 the root is double


def test_a_store_with_room_for_more_eigenvalues_is_finished_with_the_rest_left_empty(command, monkeypatch):
    sweep, labels = "--vary E=1,2 --keep-eigenvalues -o map.zarr", stability.Stability.labels
    with monkeypatch.context() as patch:
        patch.setattr(stability.Stability, "labels", lambda self: {**labels(self), "mode": np.arange(2)})
        command(f"{sweep} --part 2/2")
    command(sweep)
    rates = es.follow("map.zarr", "stable")["eigenvalue_real"]
    np.testing.assert_allclose(rates, [[-0.61, np.nan], [-0.51, np.nan]], rtol=1e-9)


def test_one_parameter_set_needs_no_store_and_shows_where_a_check_fails(command):
    printed = command("--invariant-set x<=30 --lyapunov-function (x-x_eq)^2")
    assert "flow leaves" in printed and "leaves the set at x = 30." in printed
    assert "holds on samples around x" in printed and "increases around extinction" in printed
    assert "leaves" not in command("--invariant-set x<=K")
    assert [path.name for path in Path().iterdir()] == ["fishery.toml"]


def test_a_dataset_opened_before_its_store_was_widened_never_shows_other_points(command):
    command("--vary E=2,3 --chunk-points 2 -o map.zarr")
    before = es.open_store("map.zarr")
    es.sweep("fishery.toml", {"E": [0, 1, 2, 3]}, store="map.zarr", extend=True, chunk_points=2)
    with pytest.raises(es.InputError, match="Open it again"):
        before["equilibrium"].load()
