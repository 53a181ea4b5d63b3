"""What the functions return can be printed, shown in a notebook and drawn."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ecosweep as es
from ecosweep.cli.main import main
from ecosweep.models.files.loading import read_model

FISHERY = Path(__file__).parents[1] / "cases" / "gordon-schaefer.toml"
CALLS = {
    "analyze": ([], es.analyze),
    "bifurcations": (["--vary", "E=0:20"], lambda model: es.bifurcations(model, {"E": (0, 20)})),
    "optimize": (["--goal", "steady"], lambda model: es.optimize(model, "steady")),
}


@pytest.mark.parametrize("command", CALLS)
def test_a_result_is_a_dict_that_shows_itself_as_the_command_does(command, capsys):
    flags, call = CALLS[command]
    result = call(FISHERY)
    main([command, str(FISHERY), *flags])
    assert capsys.readouterr().out == f"{result}\n"
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert json.loads(json.dumps(result))["model"] == "gordon-schaefer"
    page = call(replace(read_model(FISHERY), name="<img>"))._repr_html_()
    assert "&lt;img&gt;" in page and "<img>" not in page


def test_a_selection_shows_its_first_rows_and_a_figure_its_picture():
    grid = es.sweep(FISHERY, {"E": np.arange(1, 41) / 8})
    selection = es.query(grid, columns="E", sort="E")
    page = selection._repr_html_()
    assert page.count("<td>") == 10 and "<td>5.000</td>" in page and "first 10 rows" in page
    assert len(selection.to_pandas()) == 40
    assert "first" not in es.query(grid, "E < 1")._repr_html_()
    assert es.plot(grid)._repr_png_().startswith(b"\x89PNG")


def test_a_simulation_is_drawn_against_time_or_in_two_states():
    result = es.simulate("leslie-gower-effort", 20, behaviour=False)
    u, w = (result["trajectory"].sel(state=state).values for state in "uw")
    np.testing.assert_array_equal(es.plot(result).axes[0].lines[0].get_xydata(), np.c_[result["time"], u])
    np.testing.assert_array_equal(es.plot(result, x="w", y="u").axes[0].lines[0].get_xydata(), np.c_[w, u])
    with pytest.raises(es.InputError, match="two or three different states"):
        es.plot(result, x="u")


def test_a_steady_harvest_is_marked_on_its_yield_curve():
    result = es.optimize(FISHERY, "msy")
    r, K, q = (result["parameters"][name] for name in "rKq")
    marks = [line.get_xydata()[0] for line in es.plot(result).axes[0].lines if line.get_label() == "maximum"]
    np.testing.assert_allclose(marks[0], [r / q / 2, r * K / 4], rtol=1e-6)
    with pytest.raises(es.InputError, match="needs the model"):
        es.plot(dict(result))
