"""What people write first gets a message with what they meant, and nothing is ignored in silence."""

import pytest

from ecosweep import InputError
from ecosweep.analyses.ranges import axis_values
from ecosweep.cli.arguments import assignments

STOCK = "[equations]\n{equation}\n[parameters]\nq1 = 1\nE1 = 2\nT = 5\n[initial]\nx = 10\n"


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ('x = "ifelse(x > 1, 1, 0)"', r"Write where\(condition, a, b\)"),
        ('x = "if_else(x > 1, 1, 0)"', r"Write where\(condition, a, b\)"),
        ('x = "-q1E1x"', r"write q1\*E1\*x\."),
        ('x = "q1x(1 - x)"', r"write q1\*x\*\(\.\.\.\)"),
        ('x = "Tsin(t)"', r"write T\*sin\("),
        ('dx = "-x"', 'Write x = "..."'),
        ('"dx/dt" = "-x"', 'Write x = "..."'),
        ('x(t+1) = "x"', "discrete-time maps are not supported"),
        ('"x[n+1]" = "x"', "discrete-time maps are not supported"),
        ('x_next = "x"', "discrete-time maps are not supported"),
        ('x = "2*x[t]"', "discrete-time maps are not supported"),
        ('x = "x*randn()"', "noise is not supported"),
        ('x = "x*dW"', "noise is not supported"),
        ('x = "x"\n[noise]\nx = 1', "noise is not supported"),
        ('x = "x(t - x)"', "variable delays are not supported"),
        ('x = "x(t - 1 - sin(t))"', "variable delays are not supported"),
        ('x = "-x + 100*(t == 5)"', r'\[pulses.jump\]\s+at = \[5\]\s+set = { x = "x \+ 100" }'),
        ('x = "x - where(mod(t, T) == 0, q1*x, 0)"', r'every = "T"\s+set = { x = "x - q1\*x" }'),
        ('x = "x"\n[pulses.a]\nwhen = "x == 80"\nset.x = 1', 'when = "x >= 80"'),
        ('x = "x"\n[pulses.a]\nwhen = "T == t"\nset.x = 1', r'at = \["T"\]'),
    ],
)
def test_a_slip_in_a_model_gets_what_to_write(load_text, equation, message):
    with pytest.raises(InputError, match=message):
        load_text(STOCK.format(equation=equation))


def test_a_test_for_one_value_of_a_state_is_warned_of(load_text):
    with pytest.warns(UserWarning, match='when = "x >= 50"'):
        load_text(STOCK.format(equation='x = "x - 20*(x == 50)"'))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "rate",
    ["floor(t) == 5", "mod(floor(t), 2) == 0", "t - mod(t, 1) == 3", "x*(T == 5)", "max(x - 1, 0) == 0",
     "where(t == 0, 1, sin(t)/t)", "where(x != 1, log(x)/(x - 1), 1)", "heaviside(t - 5, 0.5)"],
)  # fmt: skip
def test_an_equality_that_lasts_or_fills_a_hole_is_fine(load_text, rate):
    assert load_text(STOCK.format(equation=f'x = "{rate}"')).states == ("x",)


@pytest.mark.parametrize("text", ["a=1,b=2", "a=1; b=2", "a=1 b=2"])
def test_several_values_in_one_flag_get_the_flags_to_write(text):
    with pytest.raises(InputError, match="Write --set a=1 --set b=2"):
        assignments([text], "--set")
    assert assignments(["a=max(1,2)", "b=1,2"], "--set") == {"a": "max(1,2)", "b": "1,2"}


@pytest.mark.filterwarnings("error")
def test_ranges_of_other_languages_keep_their_meaning_and_are_pointed_out():
    with pytest.warns(UserWarning, match="write 0:6:61"):
        assert len(axis_values("0:0.1:6", "a")) == 6
    with pytest.warns(UserWarning, match='write "0:6:64"'):
        assert axis_values((0, 6, 64), "a").tolist() == [0, 6, 64]
    for text, meant in (("0:0.01:1", "0:1:101"), ("0.5:0.25:2.5", "0.5:2.5:9"), ("1:1:10", "1:10:10")):
        with pytest.raises(InputError, match=f"write {meant}"):
            axis_values(text, "a")
    for spec in ("0:1:10", "0:0.5:64", "0:0.1:64", "0.3:0.8:5", [0, 6, 64], (0.1, 0.2, 0.3)):
        axis_values(spec, "a")
