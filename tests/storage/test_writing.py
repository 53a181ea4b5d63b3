import json
import pickle
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from ecosweep import InputError
from ecosweep.models.results.variables import Variable
from ecosweep.storage.reading import open_store
from ecosweep.storage.schema import Grid, PointList
from ecosweep.storage.space import check_fits
from ecosweep.storage.summary import Summary, describe, summarize
from ecosweep.storage.writing import check_resumable, open_for_run


@pytest.mark.parametrize("consolidated", [None, False])
def test_plain_xarray_reads_every_value_without_a_warning(toy, finished, consolidated):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dataset = xr.open_zarr(finished, consolidated=consolidated).load()
    assert toy.check(dataset) == 77
    assert dataset["n_stable"].dtype == np.int16 and dataset["regime"].dtype == np.int64
    assert dataset["final"].sel(state="v", a=0.1, b=0.25) == 0.35
    assert all("long_name" in variable.attrs for variable in dataset.variables.values())
    assert set(json.loads(dataset["regime"].attrs["regimes"]).values()) == {"none stable", "u", "u+v", "u | u+v"}
    xr.testing.assert_identical(dataset, open_store(finished).load())


def test_a_second_run_computes_only_what_is_missing_in_the_chunks_of_the_first(toy, path, tmp_path, files):
    toy.run(path, only={0, 4, 8})
    assert check_resumable(path, toy.layout()) == toy.check(xr.open_zarr(path)) == 12 + 12 + 3
    assert toy.run(path, toy.layout(chunks=(2, 2), model="renamed", provenance={"x": "2"})) == [1, 2, 3, 5, 6, 7]
    assert toy.run(path) == []
    toy.run(tmp_path / "unbroken")
    assert files(path) == files(tmp_path / "unbroken")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda toy: {"equations": "other"}, "equations.* of the model toy have changed"),
        (lambda toy: {"equations": "other", "model": "lorenz"}, "model is toy in the store and lorenz now"),
        (lambda toy: {"fixed": {"k1": 0.5, "initial_u": 1.0}}, "k1 is 0.25 in the store and 0.5 now"),
        (lambda toy: {"analyses": {"trajectory": {"rtol": 1e-9, "times": (1.0, 2.0)}}}, "rtol is 1e-07 .* 1e-09 now"),
        (lambda toy: {"analyses": {"stability": {}}}, "stability is not in the store"),
        (lambda toy: {"adaptive": True}, "map is full in the store and adaptive now"),
        (lambda toy: {"precision": "float32"}, "precision is float64"),
        (lambda toy: {"points": Grid({"a": toy.a[:5], "b": toy.b})}, "axis a is 11 values from 0.1 to 0.9"),
        (lambda toy: {"points": Grid({"a": toy.a, "b": np.linspace(0.25, 4, 7)})}, "value 2 of the axis b"),
        (lambda toy: {"points": Grid({"b": toy.b, "a": toy.a})}, "grid of a, b in the store and a grid of b, a"),
        (lambda toy: {"variables": toy.layout().variables[:-1]}, "final_output is kept in the store and left out"),
        (lambda toy: {"labels": {**toy.layout().labels, "slot": np.arange(4)}}, "variable equilibrium"),
    ],
)
def test_another_sweep_is_refused_with_the_difference_named(toy, finished, files, change, named):
    before = files(finished)
    with pytest.raises(InputError, match=named):
        toy.run(finished, toy.layout(**change(toy)))
    assert files(finished) == before


def test_an_axis_that_another_processor_rounded_differently_resumes_with_the_stored_values(toy, path):
    toy.run(path, only={0})
    toy.run(path, toy.layout(points=Grid({"a": toy.a, "b": np.nextafter(toy.b, 9)})))
    assert toy.check(open_store(path)) == 77


def test_overwrite_replaces_a_store_and_spares_the_users_files(toy, path):
    toy.run(path, toy.table()[0])
    (path / "notes.txt").write_text("mine")
    assert len(toy.run(path, overwrite=True)) == 9
    assert toy.check(xr.open_zarr(path)) == 77
    assert (path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("thesis.tex", "x"),
        ("status/c.0", "x"),
        ("zarr.json", '{"attributes": {}}'),
        ("zarr.json", "[1"),
        ("zarr.json", "[]"),
    ],
)
def test_a_folder_that_is_no_store_is_left_alone(toy, path, files, overwrite, name, text):
    (path / name).parent.mkdir(parents=True)
    (path / name).write_text(text)
    with pytest.raises(InputError, match="not an ecosweep store"):
        toy.run(path, overwrite=overwrite)
    assert files(path) == {name: text.encode()}


def test_a_file_in_the_way_is_refused(toy, path):
    path.write_text("x")
    with pytest.raises(InputError, match="is a file"):
        toy.run(path, overwrite=True)
    with pytest.raises(InputError, match="Cannot write to"):
        toy.run(path / "inside.zarr")


def test_overwrite_does_not_follow_links_out_of_the_store(toy, finished, tmp_path):
    shutil.move(finished / "final", tmp_path / "elsewhere")
    (finished / "final").symlink_to(tmp_path / "elsewhere")
    toy.run(finished, overwrite=True)
    assert (tmp_path / "elsewhere" / "c.0.0.0").exists()


def test_a_live_run_is_joined_but_not_overwritten(toy, path):
    with open_for_run(path, toy.layout()) as first:
        with pytest.raises(InputError, match="Another run is writing"):
            toy.run(path, overwrite=True)
        with pytest.warns(UserWarning, match="Another run is at work"):
            toy.run(path)
        first.writer.probe()
        first.writer.write(0, toy.compute(**first.writer.points(0)))
        assert first.finish()
    assert toy.check(open_store(path)) == 77


def test_a_worker_that_outlives_its_run_cannot_write_into_the_next_sweep(toy, path, files):
    with open_for_run(path, toy.layout()) as run:
        orphan = run.writer
    toy.run(path, toy.layout(precision="float32"), only=(), overwrite=True)
    before = files(path)
    with pytest.raises(OSError, match="overwritten"):
        orphan.write(0, toy.compute(**orphan.points(0)))
    assert files(path) == before


def test_the_probe_tells_the_store_from_an_older_one_at_the_same_path(toy, finished, tmp_path):
    shutil.copytree(finished, tmp_path / "older")
    with open_for_run(finished, toy.layout()) as run:
        run.writer.probe()
        finished.rename(tmp_path / "real")
        (tmp_path / "older").rename(finished)
        with pytest.raises(OSError, match="cannot see the store"):
            run.writer.probe()


def test_parts_cover_every_chunk_once_and_the_last_one_finishes_the_store(toy, path):
    shares = []
    for which in (2, 4, 1, 3):
        with open_for_run(path, toy.layout(), part=(which, 4)) as run:
            assert run.n_missing_points == sum(map(run.writer.size, run.missing()))
            assert not run.finish()
        shares += toy.run(path, part=(which, 4))
    assert sorted(shares) == list(range(9))
    assert "regimes" in open_store(path)["regime"].attrs


@pytest.mark.parametrize("options", [{"part": (0, 4)}, {"part": (5, 4)}, {"part": (1, 4), "overwrite": True}])
def test_impossible_parts_are_refused(toy, path, options):
    with pytest.raises(InputError, match="--part"):
        toy.run(path, **options)
    assert not path.exists()


def test_a_table_is_stored_as_coordinates_and_stays_out_of_the_writer_and_the_attributes(toy, path):
    layout, columns = toy.table(100_000)
    with open_for_run(path, layout) as run:
        assert len(pickle.dumps(run.writer)) < 20_000
    toy.run(path, layout)
    dataset = xr.open_zarr(path)
    assert (path / "zarr.json").stat().st_size < 20_000
    np.testing.assert_array_equal(dataset.coords["b"], columns["b"])
    np.testing.assert_array_equal(dataset["final"], toy.compute(**columns)["final"])
    xr.testing.assert_identical(dataset.load(), open_store(path).load())
    with pytest.raises(InputError, match="a table.*another table"):
        toy.run(path, replace(layout, points=replace(layout.points, identity="another table")))


def ramp(start, stop):
    return {"a": np.arange(start, stop) / 1e10, "b": np.ones(stop - start)}


@pytest.mark.parametrize(
    ("points", "chunks"),
    [
        (Grid({"a": np.linspace(0, 1, 100_000), "b": np.linspace(0, 1, 100_000)}), (1, 50_000)),
        (PointList(("a", "b"), 10**10, ramp, "ramp", portable=True), (50_000,)),
    ],
)
def test_a_plan_of_1e10_points_costs_only_what_is_computed(toy, path, files, points, chunks):
    with open_for_run(path, toy.layout(points=points, chunks=chunks), part=(2, 4)) as run:
        assert run.n_missing_points == 10**10 // 4
        number = next(run.missing())
        run.writer.write(number, toy.compute(**run.writer.points(number)))
        assert not run.finish()
    assert len(files(path)) < 40
    summary = summarize(open_store(path))
    assert (summary.points, summary.computed) == (10**10, 50_000)


def test_a_store_that_cannot_fit_is_refused_with_the_amounts(toy, path):
    check_fits(path, toy.layout())
    with pytest.raises(InputError, match="1,000,000,000,000,000 points take 156 PB .* free"):
        check_fits(path, toy.layout(points=PointList(("a", "b"), 10**15, ramp, ""), chunks=(10**6,)))
    with pytest.raises(InputError, match="--chunk-points"):
        check_fits(path, toy.layout(points=PointList(("a", "b"), 10**9, ramp, ""), chunks=(10**9,)))


def test_a_varied_name_never_replaces_a_variable(toy, path):
    with pytest.raises(InputError, match="'final'"):
        toy.run(path, toy.layout(points=Grid({"final": toy.a, "b": toy.b})))


def test_a_sweep_of_one_point_with_no_outputs_and_greek_names(toy, path):
    variables = (toy.layout().variables[0], Variable("y", ("output",), "float32", np.nan, "y"))
    labels = {"state": np.array(["β"]), "output": np.array([], str)}
    with open_for_run(path, toy.layout(points=Grid({}), chunks=(), variables=variables, labels=labels)) as run:
        run.writer.write(0, {"status": np.ones(1), "y": np.zeros((1, 0))})
        assert run.finish()
    for dataset in (xr.open_zarr(path), open_store(path)):
        assert dataset["status"].values == 1 and dataset["y"].values.shape == (0,)
        assert list(dataset["state"].values) == ["β"]
    assert summarize(path).computed == 1


def test_the_summary_is_the_same_from_a_path_a_dataset_and_the_tallies_of_tasks(toy, path):
    with open_for_run(path, toy.layout()) as run:
        tallies = Summary()
        for number in run.missing():
            values = toy.compute(**run.writer.points(number))
            if number == 0:
                values["hurwitz"] = np.where(values["stable"] == 0, 1, -1).astype(np.int8)
            run.writer.write(number, values)
            tallies += run.writer.summary(values)
    regimes = {"none stable": 6 * 4, "u+v": 6 * 3, "u": 5 * 4 + 3 * 3, "u | u+v": 2 * 3}
    assert tallies == Summary(77, 77, {"blow_up": 11}, regimes, disagreements=12)
    assert tallies == summarize(path) == summarize(open_store(path)) == summarize(xr.open_zarr(path).load())
    assert "blow up" in describe(tallies) and "disagree at 12 points" in describe(tallies)


def test_an_adaptive_map_resumes_only_as_one_and_in_the_same_chunks(toy, path):
    toy.run(path, toy.layout(adaptive=True), only={0})
    with pytest.raises(InputError, match="adaptive in the store and full now"):
        toy.run(path)
    with pytest.raises(InputError, match="chunks"):
        toy.run(path, toy.layout(adaptive=True, chunks=(2, 2)))
    open_store(path).to_netcdf(path.with_suffix(".nc"))


def test_resuming_with_another_version_of_jax_is_allowed_with_a_warning(toy, path):
    toy.run(path, toy.layout(provenance={"versions": {"jax": "1"}}), only={0})
    with pytest.warns(UserWarning, match=r"begun with jax 1 \(now 2\)"):
        assert len(toy.run(path, toy.layout(provenance={"versions": {"jax": "2"}}))) == 8


def test_the_summary_counts_unproved_points_and_has_no_heading_for_a_verdict_that_says_nothing():
    yes_no = {-1: "unused", 0: "no", 1: "yes"}
    flags = {"status": {0: "not_computed", 1: "ok", 9: "inferred"}, "undecided_reason": {0: "none", 1: "marginal"}}
    flags |= dict.fromkeys(["complete", "mixed_one", "same_one", "unused_one"], yes_no)
    flags["behaviour"] = {1: "undecided", 2: "cycle"}
    rows = {"status": [1, 1, 1, 9], "complete": [1, 0, 0, 0], "mixed_one": [0, 1, 1, 1], "same_one": [1] * 4}
    rows |= {"unused_one": [-1] * 4, "behaviour": [2, 2, 2, 1], "undecided_reason": [0, 0, 0, 1]}
    text = describe(Summary.of_block({name: np.array(row) for name, row in rows.items()}, flags, ()))
    assert [line for line in text.splitlines() if line.endswith(":")] == [
        "Undecided because:",
        "mixed_one:",
        "Behaviour:",
    ]
    assert "At 2 points (50.0%) it is not proved" in text and "same_one=yes" in text
    assert not any(word in text for word in ("unused", "none", "--t-max"))


def test_coded_verdicts_are_tallied_and_undecided_behaviour_gets_a_hint(toy, path):
    behaviour = Variable("behaviour", (), "int8", 0, "b", {0: "not_computed", 1: "undecided", 2: "quasi_periodic"})
    with open_for_run(path, toy.layout(variables=(toy.layout().variables[0], behaviour))) as run:
        values = {"status": np.ones(12, int), "behaviour": np.repeat([1, 2], [4, 8])}
        run.writer.write(0, values)
    summary = summarize(path)
    assert (
        summary.verdicts == run.writer.summary(values).verdicts == {"behaviour": {"quasi_periodic": 8, "undecided": 4}}
    )
    assert "quasi periodic   8   66.7%" in describe(summary) and "--t-max" in describe(summary)
