"""The [pulses], [data] and [labels] of a model file."""

import pickle

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from ecosweep import InputError
from ecosweep.models.expressions.algebra import fingerprint
from ecosweep.models.expressions.calculus import derivative
from ecosweep.models.expressions.data import DataTable
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.printer import show
from ecosweep.models.expressions.tree import ONE, TIME, call
from ecosweep.models.files.toml_reader import model_from_text

STOCK = '[equations]\nN = "{rate}"\n[parameters]\nr = 1\nT = 2\n[initial]\nN = 5\n'
TIMES, VALUES = np.array([0.1, 0.4, 1.7, 2.0, 3.3]), np.array([3.0, 3.0, 9.0, -1.0, 2.0])


def stock(more, rate="r*N"):
    return model_from_text(STOCK.format(rate=rate) + more, "stock")


def at(tree, t, xp=np):
    return evaluate([tree], {"t": t}, xp)[0]


def test_pulses_keep_their_order_and_the_first_comes_after_one_interval():
    model = stock(
        '[pulses.cull]\nevery = "T"\nset = { N = "N/2" }\n[pulses.add]\nat = [5, "2*T"]\nset = { N = 3 }\n'
        '[pulses.spray]\nwhen = "N > 80"\nset.N = "N - 1"\n[labels]\nN = "prey (t/km²)"'
    )
    assert list(map(str, model.pulses)) == [
        "cull, every T from t = T: N -> N/2",
        "add, at t = 5, 2*T: N -> 3",
        "spray, when N > 80: N -> N - 1",
    ]
    assert model.labels == {"N": "prey (t/km²)"}
    assert model.pulses_digest != stock('[pulses.cull]\nevery = "T"\nset = { N = "N/3" }').pulses_digest
    assert stock("").pulses_digest == ""
    with pytest.raises(InputError, match="every: it comes to 0"):
        model.with_values({"T": 0})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[pulses]\nevery = 1", r"such as \[pulses.cull\]"),
        ("[pulses.a]\nset.N = 1", "nothing says when"),
        ("[pulses.a]\nevery = 1\nat = 2\nset.N = 1", "both 'every' and 'at'"),
        ("[pulses.a]\nevery = 1", "new values of states"),
        ("[pulses.a]\nevry = 1", "Did you mean 'every'"),
        ('[pulses.a]\nevery = "N"\nset.N = 1', "depends on a state"),
        ("[pulses.a]\nevery = 1\nset.r = 1", "Make it a state"),
        ("[pulses.a]\nwhen = 5\nset.N = 1", "at = 5"),
        ("[pulses.a]\nat = [-1]\nset.N = 1", "zero or more"),
        ("[data.a]\ntimes = [0, 2, 1]\nvalues = [1, 2, 3]", "row 3: the time 1 is out of order"),
        ("[data.a]\ntimes = [0, 1, 1]\nvalues = [1, 2, 3]", "row 3: the time 1 is repeated"),
        ("[data.a]\ntimes = [0, 1]\nvalues = [1, nan]", "values, row 2"),
        ("[data.a]\ntimes = [0, 1]\nvalues = [1]", "2 times and 1 values"),
        ("[data.a]\ntimes = [0, 2]\nvalues = [1, 2]\nrepeat = 1", "one period only"),
        ('[data.a]\ntimes = [0, 2]\nvalues = [1, 2]\ninterpolation = "spline"', '"cubic"'),
        ("[data.r]\ntimes = [0, 2]\nvalues = [1, 2]", r"also in \[parameters\]"),
        ('[data.a]\ntimes = [0, 2]\nvalues = [1, 2]\n[outputs]\nb = "a"', r"as in a\(t\)"),
        ('[labels]\nn = "prey"', "Did you mean 'N'"),
    ],
)
def test_a_slip_is_refused_with_what_to_write(text, message):
    with pytest.raises(InputError, match=message):
        stock(text)


@pytest.mark.parametrize("repeat", [None, 3.2, 4.0])
@pytest.mark.parametrize("interpolation", ["linear", "step", "cubic"])
def test_a_table_matches_scipy_and_its_pieces_and_slopes_match_it(interpolation, repeat):
    values = np.r_[VALUES[:-1], 3.0] if repeat == 3.2 else VALUES
    table = DataTable("a", np.r_[TIMES[:-1], 0.1 + 3.2], values, interpolation, repeat)
    t = np.random.default_rng(0).uniform(-9, 9, 300)
    rows = 4 if repeat == 3.2 else 5
    x = np.concatenate([TIMES[:rows] + k * repeat for k in range(-4, 5)]) if repeat else TIMES
    y, inside = np.resize(values[:rows], len(x)), np.clip(t, x[0], x[-1])
    wanted = {
        "linear": np.interp(t, x, y),
        "step": y[np.searchsorted(x, inside, "right") - 1],
        "cubic": PchipInterpolator(x, y)(inside),
    }[interpolation]
    value, piece = table(TIME), table.piece_at(TIME)
    np.testing.assert_allclose(at(value, t), wanted, atol=1e-11)
    np.testing.assert_allclose(at(table.on_piece(piece, TIME), t), wanted, atol=1e-11)
    slope = (at(value, t + 1e-7) - at(value, t - 1e-7)) / 2e-7
    for tree in (derivative([value], "t")[0], table.on_piece(piece, TIME, 1)):
        np.testing.assert_allclose(at(tree, t), slope, atol=1e-5)
    start, end = at(table.start_of(piece), t), at(table.start_of(call("add", piece, ONE)), t)
    assert ((start <= t) & (t < end)).all()
    assert (at(piece, start) == at(piece, t)).all()
    assert np.isnan(at(value, np.nan))


@pytest.mark.slow
def test_a_table_is_read_alike_by_jax_in_a_program_that_does_not_grow_with_it():
    import jax

    def size(rows):
        tree = DataTable("a", np.arange(rows) ** 1.1, np.sin(np.arange(rows)), "cubic", 2.0 * rows**1.1)(TIME)
        t = np.linspace(-5, 40, 16, dtype=np.float32)
        read = jax.jit(lambda t: at(tree, t, jax.numpy))
        assert read(t).dtype == np.float32
        np.testing.assert_allclose(read(t), at(tree, t.astype(float)), atol=1e-2)
        return str(jax.make_jaxpr(read)(t)).count(" = ")

    assert size(10) == size(10_000)


def test_the_numbers_of_a_table_are_in_the_fingerprint_and_travel_with_the_tree():
    one, other = (stock(f"[data.temp]\ntimes = [0, 9]\nvalues = [1, {x}]", "temp(t - T)*N") for x in (2, 3))
    assert show(one.rates[0]) == "temp(t - T)*N"
    assert fingerprint(one.rates) != fingerprint(other.rates)
    assert pickle.loads(pickle.dumps(one)).rates[0] is one.rates[0]


def test_a_run_past_either_end_of_a_table_is_refused_with_both_ranges():
    rows = "[data.temp]\ntimes = [-2, 9]\nvalues = [1, 2]\n"
    model = stock(rows, "temp(t - T)*N")
    model.check_data_covers(11)
    with pytest.raises(InputError, match=r"covers -2 to 9, but a run to t = 12 reads temp\(t - T\) from -2 to 10"):
        model.check_data_covers(12)
    with pytest.raises(InputError, match="from -3 to 4"):
        model.check_data_covers(5, {"T": np.array([1.0, 3.0])})
    for more in ("repeat = 20", 'outside = "hold"'):
        stock(rows + more, "temp(t)*N").check_data_covers(100)


def test_a_table_that_only_a_pulse_reads_must_cover_only_the_pulses_times():
    model = stock('[data.quota]\ntimes = [2, 4]\nvalues = [1, 2]\n[pulses.a]\nevery = "T"\nset.N = "N - quota(t)"')
    model.check_data_covers(1)
    model.check_data_covers(5.9)
    with pytest.raises(InputError, match="from 2 to 6"):
        model.check_data_covers(6)
