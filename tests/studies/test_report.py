"""The report, with its page driven in headless Chromium. The stores are planned for real and filled with formulas."""

import html
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from ecosweep import Model, load_model
from ecosweep.cli.main import main
from ecosweep.models.files.toml_reader import model_from_text
from ecosweep.models.results import regime
from ecosweep.models.results.variables import Variable
from ecosweep.storage.schema import Grid, Layout, PointList
from ecosweep.storage.writing import open_for_run
from ecosweep.studies.report.map_data import thinned
from ecosweep.studies.report.page import report_html

HOSTILE = "</script><img src=x onerror=alert(1)> $x$ & <!--"
MODEL = f"""description = '{HOSTILE}'
source = '{HOSTILE}'
[equations]
u = "a*u*(1 - u/b) - u*v"  # {HOSTILE}
v = "v*(u - c)"
[parameters]
a = 1
b = 1
c = 1
[initial]
u = 1
v = 1
"""
VARIABLES = (
    Variable("status", (), "int8", 0, "status", {0: "not_computed", 1: "ok", 4: "blow_up"}),
    Variable("regime", (), "int64", -1, HOSTILE),
    Variable("max_real", ("slot",), "float64", np.nan, "largest real part"),
    Variable("equilibrium", ("slot", "state"), "float64", np.nan, "equilibria"),
)
A, B, C = np.linspace(0, 1, 11), np.geomspace(0.01, 100, 5), np.array([3.0, 1.0, 2.0])


def fill(path, points, chunks, skip=(), noise=0.0):
    """Below a = 0.45 the stable equilibrium is (b*c, 0), in slot 0. Above, it is (a, b*c), in slot 1."""
    sweep = {"model": HOSTILE, "model_text": MODEL, "domain": "nonnegative", "fixed": {}, "analyses": {"stability": {}}}
    sweep |= {"precision": "float64", "device": "cpu"}
    labels = {"state": np.array(["u", "v"]), "slot": np.arange(2)}
    with open_for_run(path, Layout(points, frozenset("b"), chunks, labels, VARIABLES, sweep)) as run:
        for number in set(run.missing()) - set(skip):
            varied = run.writer.points(number)
            a, bc = varied["a"], np.broadcast_to(varied.get("b", 1) * varied.get("c", 1), varied["a"].shape)
            rates = np.stack([a - 0.45, 0.45 - a], axis=1)
            states = np.stack([bc, 0 * a, a, bc], axis=1).reshape(-1, 2, 2)
            values = {
                "status": np.where(a == 1, 4, 1),
                "regime": regime.encode(np.tile([1, 3], (len(a), 1)), rates < 0, 2),
                "max_real": rates,
                "equilibrium": states + noise * np.random.default_rng(number).normal(size=states.shape),
            }
            run.writer.write(number, values)
    return path


def page_of(store):
    assert main(["report", str(store), "-o", str(store.with_suffix(".html"))]) == 0
    return store.with_suffix(".html")


@pytest.mark.slow
def test_the_map_shows_the_stored_values_under_the_pointer_and_follows_its_controls(browser, tmp_path):
    browser.open(page_of(fill(tmp_path / "map.zarr", Grid({"a": A, "b": B, "c": C}), (4, 3, 2), skip={0, 1})))
    tip, colour = browser.point_at(7.5 / 11, 3.5 / 5)
    assert {"a = 0.7", "b = 10", "c = 1", "regime: u+v", "max_real: -0.25", "equilibrium.v: 10"} <= tip
    assert colour == [0xE6, 0x9F, 0x00, 255]
    browser.choose("#controls label:last-child input", 0)
    tip, colour = browser.point_at(2.5 / 11, 4.5 / 5)
    assert {"a = 0.2", "b = 100", "c = 3", "regime: u", "equilibrium.u: 300"} <= tip
    assert colour == [0x00, 0x72, 0xB2, 255]
    assert {"regime: not computed", "equilibrium.u: none"} <= browser.point_at(0.05, 0.05)[0]
    browser.choose("#y", "c")
    browser.choose("#layer", "equilibrium.v")
    tip, colour = browser.point_at(0.99, 0.5)
    assert {"a = 1", "b = 1", "c = 2", "equilibrium.v: 2", "status: blow up"} <= tip
    assert colour == [0x44, 0x01, 0x54, 255]  # the foot of viridis, since the layer reaches 300

    text = browser.value("document.body.innerText")
    assert re.search(r"u\+v\s+90\s+69.8%", text) and re.search(r"blow up\s+15", text) and "36 points" in text
    assert text.count(HOSTILE) == 3 and browser.value("document.images.length") == 0
    assert browser.value("document.getElementById('model').textContent") == MODEL
    numerator, denominator = browser.value(
        "[...document.querySelector('mfrac').children].map(e => e.getBoundingClientRect().y)"
    )
    assert denominator > numerator + 5
    assert browser.complaints() == []


@pytest.mark.slow
def test_one_axis_and_samples_are_drawn_as_dots(browser, tmp_path):
    browser.open(page_of(fill(tmp_path / "line.zarr", Grid({"a": A, "c": C[:1]}), (11, 1))))
    browser.choose("#layer", "max_real")
    assert {"a = 0.5", "equilibrium.v: 3"} <= browser.point_at(0.5, 0.2)[0]
    assert browser.complaints() == []
    columns = {"a": np.array([0, 0.5, 1]), "b": np.array([0.1, 1, 10])}
    table = PointList(("a", "b"), 3, lambda i, j: {k: v[i:j] for k, v in columns.items()}, '{"table": ""}')
    browser.open(page_of(fill(tmp_path / "table.zarr", table, (2,))))
    assert {"a = 0.5", "b = 1", "regime: u+v"} <= browser.point_at(0.5, 0.5)[0]
    assert browser.point_at(0.25, 0.75)[0] == {""}
    assert browser.complaints() == []


def test_the_page_stays_small_for_a_large_store_of_noise(tmp_path):
    axes = {"a": np.linspace(0, 1, 100_000), "b": np.geomspace(1, 2, 100_000)}
    small = {name: values[:700] for name, values in axes.items()}
    assert len(report_html(fill(tmp_path / "full.zarr", Grid(small), (350, 700), noise=1))) < 2_500_000
    page = report_html(fill(tmp_path / "huge.zarr", Grid(axes), (1, 100_000), skip=range(1, 100_000)))
    assert len(page) < 100_000 and "of the 10,000,000,000" in page and str(tmp_path) not in page


@pytest.mark.parametrize("shape", [(5, 7), (10**9,), (4096, 4096), (3, 1000, 1000, 50), (4,) * 12, (2,) * 30])
def test_thinning_keeps_within_its_budget_and_keeps_a_map(shape):
    picks = thinned(shape, 10_000)
    counts = [len(np.unique(places)) for places in picks]
    assert min(np.prod(shape), 4000) <= np.prod(counts) <= 10_000
    assert all(places[0] == 0 and places[-1] in (0, size - 1) for places, size in zip(picks, shape, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--vary a1=0.3:0.8:5 --vary c=0.1:10:4:log --vary u=1,-0.0,2/3 --preset price --set w=0.25 --omit kind",
        "--vary a1=0.3:0.8:40 --vary c=0.3:2:40 --adaptive --chunk-points 500",
        "--sample lhs --points 9 --seed 3 --vary a1=0.3:0.8 --vary c=0.1:10:log",
        "--table sets.csv --t-end 4 --times 0:4:5 --rtol 1e-9 --analyses trajectory",
    ],
)
def test_the_command_in_the_report_is_accepted_as_the_same_sweep(tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sets.csv").write_text("a1,u\n0.5,0.1\n0.6,2\n")
    assert main(["run", "leslie-gower-effort", *flags.split(), "--workers", "1", "-o", "repeat.zarr"]) == 0
    commands = html.unescape(re.findall('<pre id="command">(.*?)</pre>', report_html("repeat.zarr"), re.DOTALL)[0])
    for command in commands.replace("\\\n", "").split("\n"):
        assert main(shlex.split(command)[1:]) == 0
    assert "nothing was left to compute" in capsys.readouterr().out


def as_read(markup):
    """The formulas as a line of text, with the layout written out."""
    for tag, sign in (("mfrac", "frac"), ("msup", "sup"), ("msub", "sub"), ("msqrt", "sqrt")):
        markup = markup.replace(f"<{tag}>", f"{sign}[").replace(f"</{tag}>", "]")
    return html.unescape(re.sub("<[^>]*>", "", markup))


@pytest.mark.parametrize(
    ("expression", "shown"),
    [
        ("a - (b - x)", "a−(b−x)"),
        ("a - b + x", "a−b+x"),
        ("-(a + b)*x", "−(a+b)x"),
        ("x - -a*b", "x−(−ab)"),
        ("x*-2", "x(−2)"),
        ("(-x)^2 - x^2", "sup[(−x)2]−sup[x2]"),
        ("(a/b)^x*2", "sup[(frac[ab])x]⋅2"),
        ("(x^a)^b", "sup[(sup[xa])b]"),
        ("2*(1/3)", "2⋅frac[13]"),
        ("1e-9^x", "sup[(1×sup[10−9])x]"),
        ("lambda*k1*x(t - a - b)", "λsub[k1]x(t−(a+b))"),
        ("where(x < a and not x >= b, sqrt(x), abs(x))", "where(x<aandnotx≥b,sqrt[x],|x|)"),
        ("(x > a) + b", "(x>a)+b"),
    ],
)
def test_typesetting_keeps_the_meaning(expression, shown):
    text = f'[equations]\nx = "{expression}"\n[parameters]\na = 1\nb = 2\nlambda = 3\nk1 = 4\n[initial]\nx = 1\n'
    assert f"frac[dxdt]={shown}a=1," in as_read(Model(model_from_text(text, "m"))._repr_html_())


def test_a_model_displays_in_a_notebook_with_its_current_values_and_its_text_escaped():
    assert "sub[a1]=0.25" in as_read(load_model("leslie-gower-effort", values={"a1": 0.25})._repr_html_())
    assert "<img" not in Model(model_from_text(MODEL, HOSTILE))._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--analyses steady,msy", "--analyses path --t-end 5 --floor x=10"])
def test_the_command_of_an_economic_sweep_is_that_sweep(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parents[1] / "cases" / "gordon-schaefer.toml", tmp_path)
    assert main(["run", "gordon-schaefer.toml", "--vary", "delta=0.1,0.2", *flags.split(), "-o", "repeat.zarr"]) == 0
    [command] = re.findall('<pre id="command">(.*?)</pre>', report_html("repeat.zarr"), re.DOTALL)
    assert main(shlex.split(html.unescape(command).replace("\\\n", ""))[1:]) == 0
    assert "nothing was left to compute" in capsys.readouterr().out
