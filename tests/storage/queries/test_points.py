"""What a query says beside its answer, and the model at one stored point."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecosweep as es
from ecosweep.storage.queries.points import stored_point

MODEL = '[equations]\nu = "a - k1*u"\nv = "v*(b - v)"\n[parameters]\na = 1\nb = 1\nk1 = 9\n[initial]\nu = 1\nv = 1\n'


def test_unstable_equilibria_match_and_a_warning_counts_them(toy, finished):
    a, b = np.meshgrid(toy.a, toy.b, indexing="ij")
    exists = b > 1.2
    unstable = np.count_nonzero(exists & (a >= 0.7))
    for use in ("count", "mask", "to_pandas"):
        with pytest.warns(UserWarning, match=f"{unstable} of the {exists.sum()} .* not stable"):
            getattr(es.query(finished, "v > 1.2"), use)()
    with pytest.warns(UserWarning, match="1 of the 1 rows"):
        es.query(finished, sort="catch", top=1).to_pandas()
    with warnings.catch_warnings(action="error"):
        assert es.query(finished, "v > 1.2 and stable").count() == exists.sum() - unstable
        for text, follow in [("v > 1.2 and a < 0.6", None), ("max_real > 0", None), ("a > 0", None), ("v > 0", "u+v")]:
            assert es.query(finished, text, follow=follow).count()
        es.query(finished, columns="u").to_pandas()


@pytest.mark.parametrize(
    ("text", "name", "place"), [("a == 0.33", "a", 3), ("3/2 == b", "b", 4), ("b != 0.31", "b", 0)]
)
def test_an_equality_that_misses_the_grid_names_the_nearest_value_which_then_matches(toy, finished, text, name, place):
    with pytest.warns(UserWarning, match="nearest") as caught:
        es.query(finished, text)
    nearest = str(caught[0].message).split()[-1].rstrip(".")
    assert float(nearest) == getattr(toy, name)[place]
    with warnings.catch_warnings(action="error"):
        assert es.query(finished, f"{name} == {nearest}").count() == 77 // len(getattr(toy, name))


def test_a_mask_compares_regimes_with_words_in_xarray(finished):
    dataset = es.open_store(finished)
    expected = (dataset["a"] > 0.5) & (dataset["a"] < 0.7) & (dataset["b"] > 1)
    for source in (finished, dataset, dataset.load()):
        xr.testing.assert_equal(es.query(source, 'regime == "v+u | u"').mask(), expected)
    assert dataset["n_stable"].where(es.query(dataset, 'regime == "u | u+v"').mask()).mean() == 2


def test_the_model_at_a_point_of_a_grid_has_its_varied_and_fixed_values(toy, path):
    toy.run(path, toy.layout(model_text=MODEL))
    with pytest.warns(UserWarning, match="b = 1.5 is not in the sweep"):
        point = stored_point(path, {"a": "0.34", "b": 1.5})
    assert point.model.parameters == {"a": toy.a[3], "b": toy.b[4], "k1": 0.25}
    for at, words in [({"a": 0.5}, "--at b=VALUE"), ({"a": 0.5, "b": 1, "k1": 2}, "does not vary 'k1'")]:
        with pytest.raises(es.InputError, match=words):
            stored_point(path, at)


def test_the_other_columns_of_a_table_are_stored_queried_and_name_a_point(toy, path):
    layout, columns = toy.table()
    notes = {"site": np.array([f"bay_{i % 25} é" for i in range(50)]), "year": 2000 + np.arange(50) // 25}
    layout = replace(
        layout, points=replace(layout.points, annotations=notes), sweep={**layout.sweep, "model_text": MODEL}
    )
    toy.run(path, layout, only={0})
    toy.run(path, layout)
    xr.testing.assert_identical(es.open_store(path).load(), xr.open_zarr(path).load())
    assert es.open_store(path).coords["site"].values.tolist() == notes["site"].tolist()
    for source in (path, es.open_store(path), xr.open_zarr(path)):
        rows = es.query(source, 'site == "bay_3 é" and year > 2000').to_pandas()
        assert rows[["point", "site", "year"]].values.tolist() == [[28, "bay_3 é", 2001]]
    for at in ({"point": "28"}, {"site": "bay_3 é", "year": "2001"}, {"a": f"{columns['a'][28]:.12g}"}):
        assert stored_point(path, at).varied == {name: column[28] for name, column in columns.items()}
    for at, words in [({"site": "bay_3 é"}, "several"), ({"point": 50}, "no computed"), ({}, "point=N")]:
        with pytest.raises(es.InputError, match=words):
            stored_point(path, at)


@pytest.mark.slow
def test_a_tables_column_gives_way_to_a_result_of_the_same_name():
    table = pd.DataFrame({"E": [1.0, 2.0], "site": ["north", "south"], "status": ["open", "closed"]})
    with warnings.catch_warnings(action="ignore"):
        result = es.sweep("toxic-reserve", table)
    assert result["table_status"].values.tolist() == ["open", "closed"] and result["status"].values.tolist() == [1, 1]
    assert es.query(result, 'site == "south"').to_pandas()["E"].tolist() == [2]
