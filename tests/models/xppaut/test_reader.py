"""Where XPPAUT's documentation is silent, the expected values are those that XPPAUT 6.11 gives."""

import argparse

import numpy as np
import pytest

from ecosweep import InputError
from ecosweep.cli import convert
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.parser import parse
from ecosweep.models.files.loading import read_model

PREDATION = """# Prey and predator, with a harvest
" a comment for XPPAUT's own window
PAR r=1.5, K=10 a=.5
p h = 0.1
num half=2
!Gain=A/2
eaten(N,p)=a*n*P/(half+n)
loss=EATEN(prey,Pred)
dPrey/dt=r*prey*(1-prey/k)\\
   -loss
Pred' = gain*loss-if(pred>1)then(h)else(0)*pred  # harvested above 1
i prey=2
pred(0)=3
aux P.E.=prey+pred
aux loss=loss
set rich {k=20,PREY=5}
@ total=100, meth=cvode
done
Anything may follow.
"""


@pytest.fixture
def load_ode(load_text):
    return lambda content, **options: load_text(content, "model.ode", **options)


def rates(model, **values):
    return evaluate(model.rates, {**model.parameters, **model.initial, **values}, np)


@pytest.mark.filterwarnings("error")
def test_a_whole_file_with_names_shown_as_declared(load_ode):
    model = load_ode(PREDATION.replace("\n", "\r\n").encode("utf-16"))
    assert (model.initial, tuple(model.outputs)) == ({"Prey": 2, "Pred": 3}, ("P_E_", "loss"))
    assert model.parameters == {"r": 1.5, "K": 10, "a": 0.5, "h": 0.1}
    assert (model.presets, model.domain) == ({"rich": {"K": 20, "Prey": 5}}, "real")
    assert model.description == "Prey and predator, with a harvest"
    assert rates(model) == pytest.approx([2.4 - 0.75, 0.25 * 0.75 - 0.3])
    assert rates(model, a=1.0)[1] == pytest.approx(0.5 * 1.5 - 0.3)


def test_arrays_blocks_and_sums(load_ode):
    model = load_ode(
        "u0'=sum(0,2)of(i'*shift(u0,i'))\n%[1..2]\nu[j]'=u[j-1]*g[j]\ng[j]=[j-2]^2+[j*3]\n%\ninit u[0..2]=[j+1]"
    )
    assert (model.states, rates(model)) == (("u0", "u1", "u2"), [8, 4, 12])


@pytest.mark.parametrize(
    ("formula", "expected"), [("2^3^2", 64), ("3>1+1", 2), ("2*3>4", 0), ("-1<0", 0), ("0|0+2", 2), ("1&1+2", 3)]
)
def test_xppauts_unusual_order_of_operations_is_followed_with_a_warning(load_ode, formula, expected):
    with pytest.warns(UserWarning, match="line 1: .*Add brackets"):
        assert rates(load_ode(f"x'={formula}")) == [expected]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "expected"),
    [("-2^2", -4), ("1<2&3<4|0", 1), ("not(0)*3", 3), ("mod(-7,3)+flr(-1.5)", 0), ("heav(0)+erfc(0)+log(1)", 2),
     ("sum(1.7,3.2)of(2)+sum(3,1)of(2)", 6), ("2*if(0)then(2)else(3)**2", 18), ("f(2)\nf(t)=t+1", 3)],
)  # fmt: skip
def test_functions_and_ordinary_formulas(load_ode, formula, expected):
    assert rates(load_ode(f"x'={formula}")) == [expected]


@pytest.mark.filterwarnings("error")
def test_a_constant_history_gives_a_plain_delay(load_ode):
    model = load_ode("x'=-delay(x,2*tau)\npar tau=1\nx(0)=.5\n@ delay=5")
    assert model.rates == (parse("-x(t - 2*tau)"),) and not model.history


def test_the_history_is_zero_unless_one_is_given(load_ode):
    text = "x'=past\npast=delay(x,1)\n{}init x=1\n@ delay=2"
    with pytest.warns(UserWarning, match=r"write x\(0\)=1"):
        assert load_ode(text.format("")).history == {"x": parse("0")}
    assert load_ode(text.format("x(0)=3+t\n")).history == {"x": parse("3 + t")}


def test_a_range_of_starts_gives_no_history_but_a_block_does(load_ode):
    text = "v[0..1]'=delay(v[j],1)\n{}\n@ delay=2"
    with pytest.warns(UserWarning, match="0 before the start"):
        model = load_ode(text.format("v[0..1](0)=2*[j]+1"))
    assert model.initial == {"v0": 1, "v1": 3} and model.history == {"v0": parse("0"), "v1": parse("0")}
    assert not load_ode(text.format("%[0..1]\nv[j](0)=1\n%")).history


def test_a_later_start_shifts_the_time(load_ode):
    with pytest.warns(UserWarning, match="t0"):
        assert rates(load_ode("x'=s\ns=2*t\n@ t0=3"), t=1.0) == [8]


def test_names_that_a_model_file_reserves_get_an_underscore(load_ode):
    model = load_ode("clip'=or\npar or=2,k=1\naux k=k")
    assert (model.states, tuple(model.outputs), rates(model)) == (("clip_",), ("k_",), [2])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("y(t+1)=y", "maps"), ("@ dt=1,METH=Discrete", "maps"), ("wiener w", "noise"), ("markov z 2", "Markov"),
        ("y(t)=int{exp(-t)#x}", "integral"), ("volt y=x", "integral"), ("global x-1 {x=0}", "write an event"),
        ("0=x-1", "algebraic"), ("special k=conv(even,3,1,w,x)", "network sums"),
        ("export {x} {y}", "compiled"), ("#include other.ode", "#include"), ("y'=ran(1)", "random"),
        ("y'=besselj(0,x)", "besselj"), ("y'=delay(x,y)", "depend on a state"), ("y'=delay(2*x,1)", "only a state"),
        ("par a=1/4", "not a plain number"), ("par X=1", "line 1 too"), ("init z=1", "no equation"),
        ("y'=2x", "operator"), ("y'=(x", "missing"), ("y'=xx", "Did you mean 'x'"), ("a=a+1", "circular"),
        ("y'=sin(x,x)", "1 argument"), ("y[1..2]'=y[j-2]", "negative"), ("%[1..2]", "never closed"),
        ("y'=shift(x,5)", "shift"), ("y''=x", "no statement"), ("global 1 x {xx=0}", "Did you mean 'x'"),
        ("global 1 x>1 {x=0}", "pass through zero"), ("global 0 x-1 {x=0}", "1 or -1"),
    ],
)  # fmt: skip
def test_what_cannot_be_run_is_refused_by_name_and_line(load_ode, line, message):
    with pytest.raises(InputError, match=f"model.ode, line 3: .*{message}"):
        load_ode(f"x'=-x\n\n{line}\ndone")


def test_events_become_pulses_whose_parts_run_in_turn(load_ode):
    text = "x'=a\ny'=0\nf=x\npar a=1,end=4\nglobal 1 x-1 {x=5;y=x+f}\n"
    text += "g -1 {y} {a=3;y=a}\nglobal 0 t {y=2}\nglobal 1 t-end {x=0}"
    text += "\nglobal 0 mod(t,end) {x=1}\nglobal 1 mod(t,7)-2 {x=2}"
    with pytest.warns(UserWarning, match="parameter a, so it is now a state"):
        model = load_ode(text)
    assert model.initial == {"x": 0, "y": 0, "a": 1}
    assert list(map(str, model.pulses)) == [
        "event1, when x >= 1: x -> 5, y -> 5 + x",
        "event2, when y <= 0: a -> 3, y -> a",
        "event3, at t = 0: y -> 2",
        "event4, at t = end: x -> 0",
        "event5, every end from t = 0: x -> 1",
        "event6, every 7 from t = 2: x -> 2",
    ]


def test_tables_are_joined_by_lines_that_go_on_past_the_ends_and_follow_parameters(load_ode, tmp_path):
    (tmp_path / "w.tab").write_text("3\n0\n1\n1\n1.25\n2\n")
    model, t = load_ode("x'=v(t)\ny'=w(t)\ntable v % 3 0 1 t^2+a\ntable w w.tab\npar a=1"), np.array([-1.3, 0.65, 1.3])
    np.testing.assert_allclose(rates(model, t=t), [[0.35, 1.475, 2.45]] * 2)
    assert rates(model, t=0.65, a=2.0)[0] == pytest.approx(2.475)
    with pytest.raises(InputError, match=r"line 2: .*v\.tab: there is no such file"):
        load_ode("x'=v(t)\ntable v v.tab")


@pytest.mark.parametrize(
    ("ends", "expected"), [("even", [212, 421, 242]), ("zero", [210, 421, 42]), ("periodic", [214, 421, 142])]
)
def test_a_convolution_with_each_kind_of_end(load_ode, ends, expected):
    text = f"table w % 3 0 2 10^t\nspecial k=conv({ends},3,1,w,u0)\nu[0..2]'=k([j])\ninit u0=1,u1=2,u2=4"
    assert rates(load_ode(text)) == pytest.approx(expected)


def test_the_old_format(load_ode):
    model = load_ode(
        "3\nv x=40,y=9\nf eaten\naux total\np a=.5\nu f 2 arg1*arg2\no a*x-eaten\no -y\no f(x,y)\no x+y\nd"
    )
    assert (model.initial, rates(model), model.outputs) == ({"x": 40, "y": 9}, [-340, -9], {"total": parse("x + y")})
    with pytest.raises(InputError, match="line 1: in the old format"):
        load_ode("2\nv x=1,y=1\no -x\nd")


def test_stray_semicolons_and_text_are_passed_over(load_ode):
    text = "The model of a lake\n-----\nx'=a*b;\npar a=2; b=3mg ; growth rate\nPrey only\ninit x=10;\nend\ndone"
    with pytest.warns(UserWarning, match="is passed over") as notes:
        model = load_ode(text)
    assert (model.parameters, model.initial, rates(model), len(notes)) == ({"a": 2, "b": 3}, {"x": 10}, [6], 3)


def test_convert_writes_the_same_model_and_overwrites_nothing_unasked(load_ode, tmp_path):
    model, output = load_ode(PREDATION), tmp_path / "model.toml"
    parser = argparse.ArgumentParser()
    convert.add_arguments(parser)
    args = parser.parse_args([str(tmp_path / "model.ode"), "-o", str(output)])
    assert convert.run(args) == 0
    assert read_model(output).rates == model.rates
    assert "total=100" in output.read_text()
    with pytest.raises(InputError, match="--overwrite"):
        convert.run(args)
