"""The stated limits, and fuzzing: whatever the text, a reader gives a usable result or raises InputError."""

import contextlib
import os
import random
from pathlib import Path

import numpy as np
import pytest

from ecosweep import InputError
from ecosweep.models.expressions.calculus import derivative
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.parser import parse
from ecosweep.models.expressions.printer import show
from ecosweep.models.files.loading import catalogue
from ecosweep.models.files.text_files import decode
from ecosweep.models.files.toml_reader import model_from_text
from ecosweep.models.limits import MAX_FILE_BYTES, MAX_NESTING, MAX_OPERATIONS, MAX_STATES
from ecosweep.models.xppaut.reader import convert_ode

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "600"))
PIECES = [
    *"()[]{}+-*/^<>=!,.'\"#\\%@&|~ \n\t\0xyjt019eE_−×·²⁻⁽ⁿ₁βπ½٣“”\u0301\u200b\u2028ﷺİ",
    *["x(t - ", "where(", "max(", " and ", "not ", "1e308", "9" * 400, "inf", "nan", "true", '"""', "[[", "1979-05-27"],
    *[
        "[1..3]",
        "[j-2]",
        "delay(x,",
        "sum(0,2)of(",
        "shift(",
        "i'",
        "if(",
        "f(",
        "(0)=",
        "par ",
        "aux ",
        "initial_",
        "..",
    ],
]
ODE = """par a=1,b=2
number n=2
!c=a*b
f(u,v)=if(u>v)then(u^2)else(-v)
s=sum(0,n)of(shift(y1,i'))
x'=f(x,c)-delay(x,b)
dy[1..3]/dt=-y[j]+s*[j-1]
x(0)=1+t
init y1=1
aux z=s
set one {a=2,x=3,total=1}
@ t0=1,delay=3
done
"""


def mutants(texts):
    rng = random.Random(0)
    for _ in range(ROUNDS):
        text = rng.choice(texts)
        for _ in range(rng.randint(1, 3)):
            start, other = rng.randint(0, len(text)), rng.randint(0, len(text))
            insert = rng.choice([rng.choice(PIECES), "", text[other : other + rng.randint(1, 20)]])
            text = text[:start] + insert + text[start + rng.choice([0, 0, 1, 5]) :]
        yield text


def share_accepted(read, texts):
    accepted = 0
    for text in mutants(texts):
        with contextlib.suppress(InputError):
            read(text)
            accepted += 1
    return accepted / ROUNDS


def test_fuzzed_expressions_and_queries():
    def read(text):
        tree = parse(text, query="final" in text)
        assert parse(show(tree), query="final" in text) is tree
        derivative([tree], "x")

    texts = ["r*x*(1 - x/K)^2 - clip(x(t - tau), 0, 1e3)", "1 < final.u and regime == 'u+v'", "-x"]
    assert 0.05 < share_accepted(read, texts) < 0.95


def test_fuzzed_model_files():
    texts = [path.read_text() for path in catalogue().values()]
    assert 0.05 < share_accepted(lambda text: repr(model_from_text(decode(text.encode()), "m")), texts) < 0.95


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fuzzed_ode_files():
    assert 0.05 < share_accepted(lambda text: model_from_text(convert_ode(text, Path("m")), "m"), [ODE]) < 0.95


def one_state(rate, definitions=""):
    return f'[equations]\nx = "{rate}"\n[initial]\nx = 1\n[definitions]\n{definitions}'


def test_definitions_that_double_at_each_level_cost_one_step_each(load_text):
    model = load_text(one_state("d999", 'd0 = "x"\n' + "".join(f'd{i + 1} = "d{i} + d{i}"\n' for i in range(999))))
    assert evaluate(derivative(model.rates, "x"), {}, np) == [2.0**999]
    assert len(repr(model)) < 1000


def test_nesting_up_to_the_limit_is_read():
    assert show(parse("sin(" * (MAX_NESTING - 1) + "x" + ")" * (MAX_NESTING - 1))).count("sin") == MAX_NESTING - 1


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.toml", "#" * (MAX_FILE_BYTES + 1), "limit of 4 MB"),
        ("m.toml", one_state("(" * 10**5), "nested more than"),
        ("m.toml", one_state("-" * 10**5), "nested more than"),
        ("m.toml", one_state("x^" * 10**5), "nested more than"),
        ("m.toml", one_state("x+" * (MAX_OPERATIONS + 1) + "x"), "operations"),
        ("m.toml", one_state("x" * 10**6), "longer than"),
        ("m.toml", "a = " + "[" * 10**5, "nested too deeply"),
        ("m.toml", "a." * 10**5 + "a = 1", "parts"),
        ("m.toml", "a = " + "9" * 10**5, "digits"),
        ("m.toml", "[equations]\n" + "".join(f"x{i} = 1\n" for i in range(MAX_STATES + 1)), "states"),
        ("m.toml", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x81", "not text"),
        ("m.ode", "x[1..999999999]'=1", "limit"),
        ("m.ode", "x'=f(x)\nf(u)=f(u+1)", "use itself"),
        ("m.ode", "x'=sum(1,999)of(sum(1,999)of(x))", "operations"),
        ("m.ode", "x'=" + "(" * 10**5, "nest more than"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_past_a_limit_the_refusal_is_short(load_text, name, content, message):
    with pytest.raises(InputError, match=message) as caught:
        load_text(content, name)
    assert len(str(caught.value)) < 800
