import io
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ecosweep import InputError
from ecosweep.storage.queries.following import follow
from ecosweep.storage.queries.query import query
from ecosweep.storage.reading import open_store
from ecosweep.storage.writing import open_for_run


@pytest.fixture(scope="module")
def store(toy, tmp_path_factory):
    path = tmp_path_factory.mktemp("query") / "toy.zarr"
    toy.run(path)
    return path


@pytest.fixture
def grid(toy):
    return np.meshgrid(toy.a, toy.b, indexing="ij")


CASES = {
    "n_stable >= 2 and a < 0.6": lambda a, b: (a > 0.5) & (a < 0.6) & (b > 1),
    'regime == "v + u"': lambda a, b: (a <= 0.5) & (b > 1),
    "'u+v|u' == regime": lambda a, b: (a > 0.5) & (a < 0.7) & (b > 1),
    'regime != "none stable"': lambda a, b: (a > 0.5) | (b > 1),
    'regime == "extinct"': lambda a, b: a < 0,
    'status == "blow up"': lambda a, b: b > 3.9,
    "final.u > 2*k1": lambda a, b: (a * b > 0.5) & (b < 3.9),
    "not final.u > 2*k1": lambda a, b: (a * b <= 0.5) & (b < 3.9),
    "final.u != 0 or a > 0.8": lambda a, b: (b < 3.9) | (a > 0.8),
    "0.2 < final.catch <= initial_u": lambda a, b: (2 * a * b > 0.2) & (2 * a * b <= 1) & (b < 3.9),
    "where(final.u > 0, 1, 2) == 2": lambda a, b: a < 0,
    "n_stable*20000*2 > 70000": lambda a, b: (a > 0.5) & (a < 0.7) & (b > 1),
    "v > 0 and not stable": lambda a, b: (a > 0.7) & (b > 1),
    'kind == "stable_node" and equilibrium.v == 0': lambda a, b: a > 0.5,
    "hurwitz == -1": lambda a, b: a < 0,
    "catch > 3 and max_real < 0": lambda a, b: (a + b > 3) & (a < 0.7),
    "(a > 0.3) + (b > 1) == 1": lambda a, b: (a > 0.3) ^ (b > 1),
    "1 < 2": lambda a, b: a > 0,
}


@pytest.mark.parametrize("expression", CASES)
def test_a_query_selects_what_numpy_selects(store, grid, expression):
    a, b = grid
    wanted = CASES[expression](a, b)
    selection = query(store, expression)
    assert selection.count() == wanted.sum()
    rows = selection.to_pandas()
    assert sorted(zip(rows["a"], rows["b"], strict=True)) == list(zip(a[wanted], b[wanted], strict=True))


def random_condition(rng, values, depth):
    """Text, and its value in pandas' own three-valued logic."""
    if depth == 0:
        name, limit = rng.choice(list(values)), round(rng.uniform(0, 2), 2)
        return f"{name} > {limit}", pd.array(values[name].ravel(), "Float64") > limit
    (left, x), (right, y) = (random_condition(rng, values, rng.integers(depth)) for _ in range(2))
    return [(f"({left}) and ({right})", x & y), (f"({left}) or ({right})", x | y), (f"not ({left})", ~x)][
        rng.integers(3)
    ]


def test_random_conditions_follow_three_valued_logic_and_never_match_a_missing_point(toy, path, grid):
    toy.run(path, only={0, 2, 4, 5, 8})
    computed = xr.open_zarr(path)["status"].values.ravel() != 0
    expected = toy.expected()
    values = {"a": grid[0], "b": grid[1], "n_stable": expected["n_stable"], "final.v": expected["final"][..., 1]}
    rng = np.random.default_rng(1)
    for _ in range(40):
        text, truth = random_condition(rng, values, 4)
        with pytest.warns(UserWarning, match=f"{77 - computed.sum()} of 77 points"):
            assert query(path, text).count() == truth[computed].sum(), text


def test_an_undecided_verdict_is_neither_stable_nor_not(store):
    dataset = open_store(store).load()
    dataset["stable"][:] = -1
    assert query(dataset, "stable or not stable").count() == 0
    assert query(dataset, 'stable == "undecided"').count() == 77


def test_a_point_without_equilibria_keeps_one_row(store):
    dataset = open_store(store).load()
    dataset["kind"][0, 0], dataset["equilibrium"][0, 0] = 0, np.nan
    rows = query(dataset, "a == 0.1 and b == 0.25", columns="u,kind").to_pandas()
    assert len(rows) == 1 and np.isnan(rows["u"][0])


def test_datasets_selections_and_copies_answer_like_the_store(store, tmp_path, grid):
    dataset, text = open_store(store), "final.u > 0.5 and stable and a < 0.8"
    count = query(store, text).count()
    with pytest.warns(UserWarning, match="Consolidated metadata"):
        dataset.to_zarr(tmp_path / "copy.zarr")
    for source in (dataset, dataset.compute(), dataset.transpose(), xr.open_zarr(store), tmp_path / "copy.zarr"):
        assert query(source, text).count() == count > 0
    assert sum(query(dataset.isel(a=i), text).count() for i in range(11)) == count
    assert query(dataset.assign(final=-dataset["final"]), text).count() == 0


@pytest.mark.parametrize("top", [None, 1, 5, 1000])
@pytest.mark.parametrize("ascending", [False, True])
def test_sorting_finds_the_best_of_all_stable_equilibria(toy, store, top, ascending):
    expected = toy.expected()
    catches = np.sort(expected["equilibrium_output"][expected["stable"] == 1].ravel())
    rows = query(store, "stable", sort="catch", top=top, ascending=ascending, columns=["catch", "u + v"]).to_pandas()
    np.testing.assert_array_equal(rows["catch"], (catches if ascending else catches[::-1])[:top])
    np.testing.assert_array_equal(rows["catch"], rows["u + v"])


def test_nan_sorts_last_and_top_alone_takes_the_first_rows(store):
    for ascending in (False, True):
        assert query(store, sort="final.u", ascending=ascending).to_pandas()["final.u"][-11:].isna().all()
    pd.testing.assert_frame_equal(query(store, top=14).to_pandas(), query(store).to_pandas()[:14])


def test_an_equilibrium_is_followed_whatever_its_slot(store, grid):
    a, b = grid
    dataset = open_store(store).load()
    for name in ("equilibrium", "equilibrium_output", "max_real", "stable", "hurwitz", "kind"):
        dataset[name].values[::2] = np.roll(dataset[name].values[::2], 1, axis=2)
    there = (b > 1) & (a < 0.7)
    for source in (store, dataset, dataset.chunk(a=4)):
        followed = follow(source, "stable v+u")
        assert "slot" not in followed.dims and followed["kind"].dtype == np.int8
        np.testing.assert_array_equal(followed["equilibrium"].sel(state="v"), np.where(there, b, np.nan))
        np.testing.assert_array_equal(followed["max_real"], np.where(there, a - 0.7, np.nan))
        np.testing.assert_array_equal(followed["n_matching"], there)
        assert query(followed, "v > 2").count() == query(source, "v > 2", follow="stable u+v").count() == 16
    assert query(store, follow="unstable u").count() == (a <= 0.5).sum()
    assert query(store, follow="extinct").count() == 0
    second = follow(store, "stable", rank=1)["equilibrium_output"].sel(output="catch")
    np.testing.assert_array_equal(second, np.where(there & (a > 0.5), a + b, np.nan))


def test_rows_of_a_table_keep_their_numbers(toy, path):
    layout, columns = toy.table()
    toy.run(path, layout)
    rows = query(path, "a > 0.5").to_pandas()
    np.testing.assert_array_equal(rows["point"], np.flatnonzero(columns["a"] > 0.5))
    np.testing.assert_array_equal(rows["b"], columns["b"][rows["point"]])


def test_a_parameter_with_the_name_of_a_variable_is_still_reachable(toy, path):
    toy.run(path, toy.layout(fixed={"n_stable": 7.0}))
    assert query(path, "parameter_n_stable == 7 and n_stable < 3").count() == 77


@pytest.mark.parametrize(
    ("expression", "options", "message"),
    [
        ("n_stabel > 1", {}, "Did you mean 'n_stable'"),
        ("final > 1", {}, "final.u, final.v, final.catch"),
        ('regime == "u+z"', {}, "'z' is not a state"),
        ('kind == "spiral"', {}, "'stable node', 'saddle'"),
        ('regime < "u"', {}, "text"),
        ('a == "u"', {}, "text"),
        ("regime == u + v", {}, r'Write regime == "u\+v"'),
        ('"u"', {}, "text stands alone"),
        ("a + 1", {}, "not a condition"),
        ("status and a > 1", {}, "not a condition"),
        ("a = 1", {}, "'=='"),
        ("__import__('os').getcwd()", {}, "unknown function"),
        ("a.__class__ > 0", {}, "unknown name"),
        (None, {"columns": "a,nope"}, "column 'nope'"),
        (None, {"columns": ","}, "empty"),
        (None, {"follow": "stable z"}, "'z' is not a state"),
        (None, {"top": 0}, "1 or more"),
        (None, {"ascending": True}, "sort"),
    ],
)
def test_a_bad_query_is_explained(store, expression, options, message):
    with pytest.raises(InputError, match=message):
        query(store, expression, **options)


@pytest.mark.parametrize("expression", ["b > 2", "b > 100"])
@pytest.mark.parametrize("suffix", ["csv", "parquet", "nc"])
def test_exports_read_back_exactly(store, tmp_path, suffix, expression):
    selection = query(store, expression, columns="a,regime,status,n_stable,final,max(a, b)/3")
    wanted, file = selection.to_pandas(), tmp_path / f"rows.{suffix}"
    assert list(wanted) == ["a", "regime", "status", "n_stable", "final.u", "final.v", "final.catch", "max(a, b)/3"]
    assert selection.export(file) == len(wanted) == selection.count()
    if suffix == "nc":
        dataset = xr.load_dataset(file)
        assert dataset.attrs["model"] == "toy"
        found = pd.DataFrame({variable.attrs["long_name"]: variable.values for variable in dataset.values()})
    else:
        found = pd.read_csv(file, engine="pyarrow") if suffix == "csv" else pd.read_parquet(file)
    pd.testing.assert_frame_equal(found, wanted, check_dtype=False, check_exact=True)
    assert list(tmp_path.iterdir()) == [file]


def test_csv_text_stays_text_in_a_spreadsheet(toy, path, tmp_path):
    layout = toy.layout()
    toy.run(path, replace(layout, labels={**layout.labels, "state": np.array(["sept2", "β"])}))
    query(path, "a > 0.8", columns=["-a", "regime"], top=1).export(tmp_path / "rows.csv")
    assert (tmp_path / "rows.csv").read_text("utf-8") == f"\ufeff'-a,regime\n{-toy.a[-2]},'sept2\n"


def test_the_commands_print_bare_results_and_warn_apart(toy, path, command, tmp_path):
    toy.run(path, only={0, 1})
    status, out, err = command("query", path, "not a > 5", "--count")
    assert (status, out) == (0, "24\n") and "53 of 77 points" in err
    rows = pd.read_csv(io.StringIO(command("query", path, "--follow", "u+v", "--sort", "catch", "--top", 1)[1]))
    assert rows[["a", "regime", "kind"]].values.tolist() == [[pytest.approx(toy.a[3]), "u+v", "stable node"]]
    facts = json.loads(command("info", path, "--json")[1])
    assert (facts["points"], facts["computed"], facts["regimes"]) == (77, 24, {"none stable": 16, "u+v": 8})
    assert facts["axes"]["b"] == {"size": 7, "first": 0.25, "last": 4}
    assert "24 of 77 points computed" in command("info", path)[1]
    for bad in (["info", tmp_path], ["info", tmp_path / "no"], ["query", path, "-o", tmp_path / "rows.xlsx"]):
        assert command(*bad)[:2] == (2, "")


def test_a_store_with_nothing_computed_answers_too(toy, path, command):
    with open_for_run(path, toy.layout()):
        assert command("query", path, "--columns", "a,regime", "--sort", "a")[:2] == (0, "a,regime\n")
        assert "0 of 77" in command("info", path)[1]


def test_the_commands_do_not_import_jax(store, tmp_path):
    commands = [["info", str(store), "--verify"], ["query", str(store), "stable", "-o", str(tmp_path / "rows.csv")]]
    code = f"import sys\nfrom ecosweep.cli.main import main\nassert not any(map(main, {commands}))\n"
    subprocess.run([sys.executable, "-c", code + "assert 'jax' not in sys.modules"], check=True, capture_output=True)


def test_inferred_points_have_a_regime_and_nothing_else_and_are_counted_apart(toy, path, command):
    with open_for_run(path, toy.layout(adaptive=True)) as run:
        for number in run.missing():
            points = run.writer.points(number)
            values = toy.compute(**points)
            for variable in toy.layout().variables:
                if variable.name != "regime":
                    values[variable.name][points["b"] < 0.3] = 9 if variable.name == "status" else variable.fill
            run.writer.write(number, values)
    assert command("query", path, "n_stable < 1", "--count") == (0, "18\n", "")
    for flags in ([], ["--count"]):
        assert "6 of the 24 matches are inferred" in command("query", path, 'regime == "none stable"', *flags)[2]
    facts = json.loads(command("info", path, "--json")[1])
    assert (facts["computed"], facts["inferred"], facts["failures"]) == (77, 11, {"blow_up": 11})
