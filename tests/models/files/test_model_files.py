import math
import pickle
from pathlib import Path

import numpy as np
import pytest

from ecosweep import InputError
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.files.loading import catalogue, read_model
from ecosweep.models.files.toml_reader import model_from_text

FILES = [*catalogue().values(), *sorted(Path(__file__).parents[2].glob("cases/*.toml"))]
LOGISTIC = """description = "Größe"
[equations]
x = "growth - q*E*x"
[definitions]
growth = "r*x*room"
room = "1 - x/K"
[parameters]
r = 0.5
K = "80/2"
q = -0.1
E = 2
[initial]
x = 10
"""
ECONOMICS = '[economics]\nrent = "(q*x - 1)*E"\ndiscount = 0.05\ncontrols = { E = [0, 10] }\n'


def rates(model):
    return evaluate(model.rates, {**model.parameters, **model.initial}, np)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_model_survives_its_text_and_pickling(path):
    model = model_from_text(path.read_text(encoding="utf-8"), path.stem)
    assert model_from_text(model.text, "again").rates == pickle.loads(pickle.dumps(model)).rates
    assert repr(model).startswith(f"Model {path.stem}") and f"{model.states[-1]}' = " in repr(model)


def test_the_rates_are_those_written():
    u, v, w = 1, 1, 0.2
    expected = [(0.5 - 0.01 * u - 0.6 * v / (u + 0.6)) * u - 0.54 * u * w, 0.7 - 0.8 / 1.1, 1.5 * (0.486 - 0.7) * w]
    assert rates(read_model("leslie-gower-effort")) == pytest.approx(expected, rel=1e-14)


def test_values_override_a_preset_and_leave_the_original_alone():
    model = read_model("toxic-reserve")
    changed = read_model(model, "predator-free", {"K": "1/4", "y": 3, "initial_z": np.float32(2), "r₁": 7})
    assert [changed.parameters[key] for key in ("K", "r1", "r2")] == [0.25, 7, 1]
    assert (changed.initial, model.initial["x"]) == ({"x": 20, "y": 3, "z": 2}, 0.1)


def test_economics_bounds_and_outputs(load_text):
    model = load_text(LOGISTIC + ECONOMICS + '[bounds]\nx = [-1, inf]\n[outputs]\nroom = "room"')
    assert (tuple(model.outputs), model.bounds) == (("room", "rent"), {"x": (-1, math.inf)})
    assert model.economics.controls == {"E": (0, 10)}


@pytest.mark.parametrize(
    "content",
    [
        *(LOGISTIC.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")),
        *(LOGISTIC.replace("\n", end) for end in ("\r\n", "\r", " \t\n\n  ")),
        LOGISTIC.replace(" ", "\u00a0"),
        LOGISTIC.replace("-", "−").replace("*", "·"),
        LOGISTIC.replace('= "', "= “").replace('"', "”"),
        LOGISTIC.replace("q*", "β₁*").replace("q =", "β1 ="),
        LOGISTIC.replace("K", "π").replace("E", "κ₂") + "[presets.größer]\nκ₂ = 3  # it's “big”\n",
        LOGISTIC.replace("K", "lambda").replace("E", "e").replace("q*", "max*").replace("q =", "max ="),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(load_text, content):
    model = load_text(content)
    assert (rates(model), model.description) == ([0.5 * 10 * 0.75 + 2], "Größe")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("r*x*room", "r*x*rooom", r"\[definitions\] growth, at character 5: unknown name 'rooom'. Did you mean 'room'"),
        ("x/K", "growth", "circular definition, (growth -> room -> growth|room -> growth -> room)"),
        ("x = 10", "", "no initial value for x"),
        ("x = 10", "X = 10", "unknown state 'X'. Did you mean 'x'"),
        ("x = 10", "x = -1", r'x = -1 lies outside \[0, inf\].*domain = "real"'),
        ("x = 10", 'x = 10\ndomain = "real"', "Move it above the first section"),
        ("[parameters]", "[paramters]", "Did you mean 'parameters'"),
        ("description", "domain", "'Größe' is unknown"),
        ("r = 0.5", "r = nan", r"\[parameters\] r: nan is not finite"),
        ("r = 0.5", 'r = "1/0"', "comes to inf"),
        ("r = 0.5", "r = true", "not a number"),
        ("r = 0.5", 'r = "2*E"', r"'E' is not a number.*\[definitions\]"),
        ("r = 0.5", "r = 0,5", "line 8.*r = 0.5"),
        ("r = 0.5", "r = .5", "line 8.*r = 0.5"),
        ("r = 0.5", "r = 1/2", 'r = "1/2"'),
        ("r = 0.5", "r = 0.5\nr = 1", "given twice"),
        ("r = 0.5", "r = 0.5\nk1 = 1\nk₁ = 2", "another spelling"),
        ("r = 0.5", "r = 0.5\nx = 1", r"also in \[equations\]"),
        ("r = 0.5", "r = 0.5\nt = 1", "belongs to the expression language"),
        ("r = 0.5", "r = 0.5\ninitial_x = 1", "stands for a state's start"),
        ("r = 0.5", "r = 0.5\nhalf-life = 1", "not a name"),
        ('x = "growth', 'dx/dt = "growth', "by its state alone"),
        ("x/K", "x(t - x)", "depends on a state"),
        ("x/K", "x(t + 1)", "comes to -1"),
        ("x/K", "x(t - q)", "delay q comes to -0.1"),
        ("x/K", "K(t - 1)", "neither a function nor a state"),
        ("x = 10", "x = 10\n[bounds]\nx = [20, 5]", "is empty"),
        ("x = 10", "x = 10\n[bounds]\nx = 5", r"Write \[low, high\]"),
        ("x = 10", "x = 10\n[presets.a]\nk = 5", r"\[presets.a\].*Did you mean 'K'"),
        ("x = 10", 'x = 10\n[outputs]\nrent = "x"', "also means something else"),
        ("discount = 0.05", "", "'discount' is missing"),
        ("discount = 0.05", 'discount = "x"', "depends on a state"),
        ("discount = 0.05", "discount = -1", "zero or more"),
        ("{ E =", "{ x =", "unknown parameter 'x'"),
        ("[0, 10]", "[0, inf]", "not finite"),
    ],
)
def test_a_fault_is_named_with_its_file_and_place(load_text, old, new, message):
    with pytest.raises(InputError, match=f"model.toml.*{message}"):
        load_text((LOGISTIC + ECONOMICS).replace(old, new))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("leslie-gower",), "Did you mean 'leslie-gower-effort'"),
        ((Path(__file__).parent,), "cannot be read"),
        ((math.sin,), "model_from_function"),
        (("leslie-gower-effort", "prices"), "Did you mean 'price'"),
        (("leslie-gower-effort", None, {"lamda": 1}), "Did you mean 'lambda'"),
        (("leslie-gower-effort", None, {"c": [1, 2]}), "not a number"),
        (("leslie-gower-effort", None, {"u": -1}), "outside"),
        (("threshold-delay", None, {"tau": -1}), "looks back in time"),
    ],
)
def test_a_bad_request_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        read_model(*arguments)


def test_a_greek_code_page_gives_the_same_numbers_and_a_warning_about_its_names(load_text):
    with pytest.warns(UserWarning, match="name 'â'.*UTF-8"):
        model = load_text(LOGISTIC.replace("Größe", "").replace("K", "β").encode("cp1253"))
    assert rates(model) == [0.5 * 10 * 0.75 + 2]
