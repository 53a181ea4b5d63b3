"""Pictures show the stored values, at the right places and under the right words."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import ecosweep as es
from ecosweep.plots.categories import face_colour

FISHERY = Path(__file__).parents[1] / "cases" / "gordon-schaefer.toml"


@pytest.fixture(scope="module")
def grid():
    return es.sweep(FISHERY, {"E": "9:0.5:18", "r": "0.11:2:12:log", "K": [50, 100]}, t_end=2)


def legend(figure):
    box = figure.legends[0]
    return {text.get_text(): handle for text, handle in zip(box.texts, box.legend_handles, strict=True)}


def colour_at(figure, x, y):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    column, row = figure.axes[0].transData.transform((x, y))
    return np.asarray(canvas.buffer_rgba())[-int(row), int(column)] / 255


def test_the_regime_map_agrees_with_its_legend(grid):
    partial = grid.assign(status=grid.status.where(grid.E < 8.9, 0))
    figure = es.plot(partial, at={"K": 100})
    handles = legend(figure)
    assert list(handles) == ["x", "extinct", "not computed"]
    for words, place in {"x": (1, 1), "extinct": (8, 0.2), "not computed": (9, 1)}.items():
        np.testing.assert_allclose(colour_at(figure, *place), handles[words].get_facecolor(), atol=0.005)
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_yscale()) == ("E", "log")


def test_a_heat_map_has_a_panel_for_each_value_of_a_short_axis(grid):
    figure = es.plot(grid, "final.catch", x="r", y="E")
    for ax, capacity in zip(figure.axes, (50, 100), strict=False):
        assert ax.get_title() == f"K = {capacity}"
        expected = grid.final_output.sel(K=capacity, output="catch").sortby("E")
        np.testing.assert_array_equal(ax.collections[0].get_array(), expected)


def test_branches_are_solid_where_they_are_stable():
    figure = es.plot(es.sweep(FISHERY, {"E": "0:10:21"}))
    solid = np.concatenate([line.get_xydata() for line in figure.axes[0].lines if line.get_linestyle() == "-"])
    np.testing.assert_allclose(solid[:, 1], np.maximum(80.5 * (1 - solid[:, 0] / 7.1), 0), atol=1e-10)
    assert set(solid[:, 0]) == set(np.linspace(0, 10, 21))
    assert {"stable", "unstable"} < set(legend(figure))


def test_samples_are_dots():
    result = es.sweep(FISHERY, {"E": "0:9", "r": "0.1:1"}, sample="lhs", points=50)
    dots = es.plot(result).axes[0].collections[0].get_offsets()
    assert sorted(map(tuple, dots)) == sorted(zip(result.E.values, result.r.values, strict=True))


@pytest.mark.filterwarnings("ignore:the picture is at")
@pytest.mark.parametrize("at", [{}, {"r": 1}])
def test_every_variable_can_be_drawn(grid, at):
    for name in grid:
        figure = es.plot(grid, name, at=at)
        assert figure.axes[0].has_data(), name


def test_a_dollar_in_a_name_stays_text(grid, tmp_path):
    es.plot(grid.assign_attrs(model=r"cost $\nonsense{$"), at={"K": 50}, output=tmp_path / "map.svg")
    assert "nonsense" in (tmp_path / "map.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"variable": "max_rael"}, "max_real"),
        ({"at": {"K": 500}}, "outside"),
        ({"at": {"q": 1}}, "no such dimension"),
        ({"variable": "final", "at": {"state": "y"}}, "only x"),
        ({"x": "state"}, "cannot be an axis"),
        ({"at": {"K": 50, "E": 1, "r": 1}}, "nothing is left"),
    ],
)
def test_bad_requests(grid, request_, words):
    with pytest.raises(es.InputError, match=words):
        es.plot(grid, **request_)


ALLEE = """
[equations]
N1 = "N1*(N1/beta - 1)*(1 - N1/K) - E1*N1"
[parameters]
beta = 0.2
K = 1
E1 = 0.1
[initial]
N1 = 0.5
[labels]
N1 = "stock ($/km²)"
E1 = 'effort $E_1$'
"""


@pytest.fixture(scope="module")
def allee(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "allee.toml"
    path.write_text(ALLEE, encoding="utf-8")
    return path


@pytest.fixture(scope="module")
def bistable(allee):
    return es.sweep(allee, {"E1": "0.05:1.55:16", "beta": "0.11:0.31:5"})


def upper_root(grid):
    with np.errstate(invalid="ignore"):
        return ((1 + grid.beta + np.sqrt((1 + grid.beta) ** 2 - 4 * grid.beta * (1 + grid.E1))) / 2).values


def test_axes_carry_the_labels_of_the_model_or_typeset_names(bistable):
    main, bar = es.plot(bistable, "equilibrium.N1").axes
    assert (main.get_xlabel(), main.get_ylabel()) == ("effort $E_1$", "β")
    assert bar.get_ylabel() == r"equilibrium stock (\$/km²)"


def test_a_map_of_a_bistable_model_stays_on_one_branch_and_marks_the_choice(bistable):
    def shown(**request):
        figure = es.plot(bistable, "equilibrium.N1", **request)
        return figure.axes[0].collections[0].get_array().filled(np.nan), [*legend(figure)] if figure.legends else []

    values, marks = shown()
    np.testing.assert_allclose(values, np.nan_to_num(upper_root(bistable)))
    assert marks == ["not unique: several equilibria are stable"]
    values, marks = shown(follow="stable N1")
    np.testing.assert_allclose(values, upper_root(bistable))
    assert marks == []
    assert shown(follow="N1")[1] == ["not unique: several equilibria match"]


def test_a_regime_keeps_its_colour_whatever_else_is_shown(bistable):
    whole, part = legend(es.plot(bistable)), legend(es.plot(bistable.isel(E1=slice(-2, None), beta=slice(-2, None))))
    assert list(part) == ["extinct"] and len(whole) == 2
    branch = legend(es.plot(bistable, at={"beta": 0.21}))["extinct"]
    assert whole["extinct"].get_facecolor()[:3] == part["extinct"].get_facecolor()[:3] == branch.get_color()


@pytest.mark.parametrize("n", range(1, 6))
def test_every_set_of_states_has_a_colour_of_its_own(n):
    faces = [face for size in range(n + 1) for face in combinations(range(n), size)]
    assert len({face_colour(face, n) for face in faces}) == 2**n


def test_pictures_go_on_the_callers_axes_with_a_title_and_limits(bistable):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert es.plot(bistable, ax=left, title="(a)", xlim=(0, 1)) is figure
    es.plot(bistable, "equilibrium.N1", ax=right, title="", ylim="0.1:0.2", clim=(0, 2))
    assert (left.get_title(), left.get_xlim(), right.get_title(), right.get_ylim()) == ("(a)", (0, 1), "", (0.1, 0.2))
    assert right.collections[0].get_clim() == (0, 2) and left.get_legend() and not figure.legends


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"log": True}, "no scale"),
        ({"variable": "regime", "follow": "stable"}, "does not depend"),
        ({"starts": 3}, "phase portrait"),
        ({"clim": (0, 1)}, "colour scale"),
        ({"ax": Figure().subplots(2)}, "1 panel"),
        ({"xlim": 3}, "two ends"),
        ({"titel": "a"}, "title"),
    ],
)
def test_an_argument_that_would_be_ignored_is_refused(bistable, request_, words):
    with pytest.raises(es.InputError, match=words):
        es.plot(bistable, **request_)


@pytest.mark.slow
def test_a_sweep_over_starts_shows_its_basins(allee):
    starts = es.sweep(allee, {"N1": "0.05:1.5:10"}, t_end=100, t_max=1e4)
    assert list(legend(es.plot(starts))) == ["equilibrium (0)", "equilibrium (0.974)"]


def test_a_map_shows_where_a_cycle_lies_beside_a_stable_equilibrium(grid):
    """Cycles are planted at low effort, and the equilibrium is made unstable at the lowest."""
    words = grid.behaviour.attrs["flag_meanings"].split()
    code = dict(zip(words, grid.behaviour.attrs["flag_values"], strict=True))
    behaviour = grid.behaviour.where(False, code["equilibrium"]).where(grid.E > 4, code["cycle"])
    planted = grid.assign(behaviour=behaviour, n_stable=grid.n_stable.where(grid.E > 2, 0))
    figure = es.plot(planted, "attractors", at={"K": 100})
    for label, effort in {"cycle": 1, "equilibrium and cycle": 3, "equilibrium": 6}.items():
        np.testing.assert_allclose(colour_at(figure, effort, 1), legend(figure)[label].get_facecolor(), atol=0.005)
