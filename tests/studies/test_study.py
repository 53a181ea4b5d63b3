"""Whole studies of small models with closed forms, their commands, and their page in headless Chromium."""

import csv
import json
import shlex
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import ecosweep as es
from ecosweep.cli.main import main
from ecosweep.models.files.toml_reader import model_from_text
from ecosweep.studies.model_kinds import admissible_range
from ecosweep.studies.study.content import Name, StudyTable
from ecosweep.studies.study.runner import Runner
from ecosweep.studies.study.tables import as_csv, as_html, as_latex

HOSTILE = "</p><img src=x onerror=alert(1)> & <!--"
# The stock solves r (x/A - 1)(1 - x/K) = E. The two roots meet at E = r (K - A)^2/(4 A K), which is 1.6 for r = 2.
ALLEE = f"""description = '{HOSTILE}'
[equations]
x = "r*x*(x/A - 1)*(1 - x/K) - E*x"
[parameters]
r = 1
A = 2
K = 10
E = 0.5
p = 1
c = 2
[initial]
x = 6
[labels]
x = "stock (t)"
[economics]
catch = "E*x"
rent = "(p*x - c)*E"
discount = 0.25
controls = {{ E = [0, 4] }}
"""
CULLED = """[equations]
N = "r*N*(1 - N/K)"
[parameters]
r = 0.5
K = 100
h = 0.3
[initial]
N = 50
[pulses.cull]
every = 1
set = { N = "(1 - h)*N" }
"""


def saved(folder, text):
    (folder / "stock.toml").write_text(text, encoding="utf-8")
    return folder / "stock.toml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    home = tmp_path_factory.mktemp("study")
    command = ["study", str(saved(home, ALLEE)), "--set", "r=2", "-o", str(home / "out"), "--time-limit", "1800"]
    assert main([*command, "--workers", "1"]) == 0
    return home / "out"


@pytest.fixture(scope="module")
def found(folder):
    return json.loads((folder / "study.json").read_text(encoding="utf-8"))


@pytest.mark.slow
def test_a_study_finds_what_the_closed_forms_say(found, folder):
    statuses = {key: section["status"] for key, section in found["sections"].items()}
    assert statuses == dict.fromkeys(statuses, "done") | {"delay": "does not apply"}
    assert next(iter(found["vary"])) == "E" and "control" in found["vary"]["E"]["reason"]
    assert [point["parameters"]["E"] for point in found["bifurcations"]["E"]["points"]] == [pytest.approx(1.6)]
    assert "E = 1.6 (fold)" in found["sections"]["bifurcations"]["findings"][0]
    assert [entry["regime"] for entry in found["regimes"]] == ["extinct | x", "extinct"]
    best = 4 + np.sqrt(16 - 20 / 3)  # where x (x/2 - 1)(1 - x/10) is largest
    assert found["optimize"]["msy"]["solutions"][0]["state"]["x"] == pytest.approx(best)
    assert found["sensitivity"]["parameters"]["K"].keys() >= {"elasticity", "first", "total", "prcc"}
    with open(folder / "tables" / "equilibria.csv", encoding="utf-8") as file:
        stocks = sorted(float(row["x"]) for row in csv.DictReader(file))
    assert stocks == pytest.approx([0, 6 - np.sqrt(11), 6 + np.sqrt(11)], abs=1e-12)


@pytest.mark.slow
def test_the_command_under_each_figure_draws_that_figure(found, folder, tmp_path, monkeypatch):
    shutil.copytree(folder / "model", tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    assert {"diagram-E", "map", "series-1", "basins-1", "msy", "path"} < {figure["name"] for figure in found["figures"]}
    for figure in found["figures"]:
        for line in figure["command"].splitlines():
            command, _, target = line.partition(" > ")
            with open(target or "printed.txt", "w", encoding="utf-8") as file, redirect_stdout(file):
                assert main(shlex.split(command)[1:]) == 0, line
        again, first = imread(Path(figure["png"]).name), imread(folder / figure["png"])
        assert again.shape == first.shape and abs(again - first).mean() < 1e-4, figure["name"]
        assert (folder / figure["pdf"]).read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_the_page_shows_everything_offline(found, folder, browser):
    browser.open(folder / "index.html", "document.readyState == 'complete' && !!document.getElementById('about')")
    assert browser.value("[...document.images].map(image => image.naturalWidth > 1000)") == [True] * len(
        found["figures"]
    )
    assert browser.value("document.querySelectorAll('table').length") == len(found["tables"])
    assert browser.value("document.querySelector('header p').textContent") == HOSTILE
    assert browser.value("[...document.querySelectorAll('h2')].every(h => h.nextElementSibling.matches('.finding'))")
    assert browser.value("document.querySelector('.equations math').getBoundingClientRect().height") > 20
    assert browser.value("document.documentElement.scrollWidth <= innerWidth")
    links = browser.value("[...document.links].map(link => link.getAttribute('href'))")
    assert [link for link in links if not link.startswith("#") and not (folder / link).is_file()] == []
    assert not browser.complaints()


@pytest.mark.slow
def test_a_study_goes_on_where_it_stopped(found, folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path / "out")
    next((tmp_path / "out" / "cache").glob("run_length-*.json")).write_text('{"value": 1')  # as after a crash
    computed, compute = [], Runner._compute
    monkeypatch.setattr(Runner, "_compute", lambda *args: computed.append(args[2]["job"]) or compute(*args))
    monkeypatch.setattr("ecosweep.studies.study.study.write_files", lambda *_: None)
    model = es.load_model(folder.parent / "stock.toml", values={"r": 2})
    assert es.study(model, tmp_path / "out", time_limit=1800) == found
    assert computed == ["run_length"]


@pytest.mark.slow
def test_a_model_with_pulses_is_studied_by_its_trajectories(tmp_path):
    result = es.study(saved(tmp_path, CULLED), tmp_path / "out", vary={"h": (0.1, 0.6)}, time_limit=1800, workers=1)
    sections = result["sections"]
    assert "pulses" in sections["equilibria"]["findings"][0]
    assert "to extinct between 0.3895 and 0.3947" in sections["bifurcations"]["findings"][0]  # at 1 - exp(-r)
    assert "cycle of period 1" in sections["regimes"]["findings"][0]
    assert result["sensitivity"]["parameters"]["K"]["elasticity"] == pytest.approx(1, abs=1e-3)


def test_what_runs_out_of_time_says_so_and_the_rest_is_written(tmp_path):
    with pytest.warns(UserWarning, match="not complete"):
        result = es.study(saved(tmp_path, ALLEE), tmp_path / "out", vary={"E": (0, 2)}, time_limit=0.01)
    statuses = {key: section["status"] for key, section in result["sections"].items()}
    assert (statuses["model"], statuses["equilibria"], statuses["bifurcations"]) == ("done", *["ran out of time"] * 2)
    assert "--time-limit" in (tmp_path / "out" / "index.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"vary": {"e": (0, 1)}}, "'E'"), ({"vary": {"p": (1, 2)}}, "hold no"), ({"time_limit": 0}, "positive")],
)
def test_bad_requests_write_nothing(tmp_path, keywords, words):
    with pytest.raises(es.InputError, match=words):
        es.study(saved(tmp_path, ALLEE), tmp_path / "out", **keywords)
    assert not (tmp_path / "out").exists()


def test_a_page_that_is_no_study_is_not_overwritten(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(es.InputError, match="another folder"):
        es.study("toxic-reserve", tmp_path)
    assert (tmp_path / "index.html").read_text() == "mine"


def test_chosen_ranges_keep_the_meaning_of_the_equations():
    text = '[equations]\nx = "(1 - m)*x*(x - a)/(b - a) - (r - d)*x"\n[initial]\nx = 1\n[parameters]\n'
    model = model_from_text(text + "m = 0.5\na = 1\nb = 2\nr = 2\nd = 1", "shares")
    limits = [admissible_range(model, name) for name in "mabd"]
    np.testing.assert_allclose(limits, [(0, 0.99), (0, 1.98), (1.02, np.inf), (0, np.inf)])


def test_a_table_in_its_three_forms():
    table = StudyTable("t", "50% of β₁ & more", "", [Name("beta2"), "a_b"], [[1.23456789e-8, "x|y"], [None, "<b>"]])
    assert as_csv(table) == "beta2,a_b\n1.23456789e-08,x|y\n,<b>\n"
    latex = as_latex(table)
    assert r"\caption{50\% of $\beta_{1}$ \& more}" in latex and r"$\beta_{2}$ & a\_b \\" in latex
    assert r"$1.23457 \times 10^{-8}$ & x$|$y \\" in latex and latex.isascii()
    assert "&lt;b&gt;" in as_html(table)
