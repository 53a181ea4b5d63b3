"""Models and formulas as MathML."""

import re

from ecosweep.models.expressions.typesetting import formula_html
from ecosweep.models.model import Model


def visible(markup):
    return re.sub(r"<[^>]*>|&ensp;", "", markup)


def test_names_that_would_look_alike_are_shown_as_typed(load_text):
    text = '[equations]\nx = "k1*x - k_1 + k2"\n[parameters]\nk1 = 1\nk_1 = 2\nk2 = 3\n[initial]\nx = 1'
    html = Model(load_text(text))._repr_html_()
    assert html.count(">k1</mtext>") == html.count(">k_1</mtext>") == html.count("<mi>k</mi><mn>2</mn>") == 2


def test_pulses_and_data_are_shown(load_text):
    text = '[equations]\nx = "rain(t)"\n[initial]\nx = 1\n[data.rain]\ntimes = [0, 1]\nvalues = [1, 2]\n'
    shown = visible(Model(load_text(text + '[pulses.cull]\nwhen = "x > 2"\nset.x = "x - 1"'))._repr_html_())
    assert "cull, when x&gt;2:x→x−1" in shown and "rain(t) is read from 2 rows" in shown


def test_one_formula_is_typeset_or_else_shown_as_code():
    assert [visible(formula_html(text)) for text in ("x = a - b", "r - d > 0")] == ["x=a−b", "r−d&gt;0"]
    assert formula_html("x is free") == "<code>x is free</code>"
