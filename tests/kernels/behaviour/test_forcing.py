"""The period with which a model depends on time, and whether it really repeats."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecosweep.kernels.behaviour.forcing import Forcing, is_forced, runs_out_of_data
from ecosweep.models.files.toml_reader import model_from_text

TABLE = "[data.f]\ntimes = [0, 1, 2]\nvalues = [1, 3, 2]\n"
CULL = '[pulses.cull]\nset = { N = "N/2" }\n'


def model_with(rate, more=""):
    return model_from_text(f'[equations]\nN = "N*({rate} - N)"\n[parameters]\nw = 2\n[initial]\nN = 1\n{more}', "m")


@pytest.mark.parametrize(
    ("rate", "more", "period", "repeats", "begins"),
    [
        ("w", "", np.nan, True, 0),
        ("sin(w*t) + cos(3*t)", "", 2 * np.pi, True, 0),
        ("w*(t - floor(t))", "", 1, True, 0),
        ("sin(w*t) + 1e-7*t", "", np.pi, False, 0),
        ("sin(w*t)*(t < 3000)", "", np.pi, False, 0),
        ("sin(w*t)*(t > 30)", "", np.pi, True, 0),
        ("sin(w*t) + sin(sqrt(2)*t)", "", np.nan, False, 0),
        ("f(w*t)", TABLE + "repeat = 3", 1.5, True, 0),
        ("sin(2*pi*t/3)", CULL + 'every = "w"\nfirst = 500', 6, True, 500),
        ("w", CULL + "at = [700, 5]", np.nan, True, 700),
    ],
)
def test_the_forcing_is_read_from_the_model(rate, more, period, repeats, begins):
    found = Forcing.of(model_with(rate, more), np.array([[2.0]]), after=100)
    assert_allclose(np.ravel(found), [period, repeats, begins])


def test_a_table_that_ends_has_no_long_run():
    assert runs_out_of_data(model_with("w*f(t)", TABLE))
    assert not runs_out_of_data(model_with("w*f(t)", TABLE + "repeat = 3"))
    assert not is_forced(model_with("w*f(N)", TABLE))
