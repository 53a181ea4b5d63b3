import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecosweep as es
from ecosweep.kernels.behaviour.long_run import Behaviour

LG = "leslie-gower-effort"


@pytest.mark.slow
def test_behaviour_never_contradicts_the_stability_analysis():
    axes = {"a1": np.linspace(0.3, 0.8, 24), "c": np.linspace(0.3, 2, 24)}
    result = es.sweep(LG, axes, t_end=200, t_max=4000, times=[0, 200], workers=1).stack(point=list(axes))
    assert (result["behaviour"] != Behaviour.UNDECIDED).mean() > 0.9
    resting = result.isel(point=(result["behaviour"] == Behaviour.EQUILIBRIUM).values)
    assert resting.sizes["point"] > 100 and (resting["reached_slot"] >= 0).all()
    reached = resting.isel(slot=resting["reached_slot"])
    assert (reached["stable"] == 1).all()
    assert_allclose(reached["lyapunov"], reached["max_real"], rtol=1e-5)
    assert (result["trajectory"].sel(time=200) == result["final"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_end": None}, "needs an end time"),
        ({"t_end": 0}, "t_end: 0 is not after"),
        ({"t_end": float("inf")}, "not finite"),
        ({"rtol": 0}, "rtol: 0 is out of range"),
        ({"atol": -1}, "atol: -1 is negative"),
        ({"window": 50}, "not a share"),
        ({"max_steps": 0}, "max_steps"),
        ({"max_step": 1e-9}, "do not reach"),
        ({"times": [1, 11]}, "11 lies outside"),
        ({"solver": "tsit"}, "Did you mean 'tsit5'"),
        ({"solver": "ItoMilstein"}, "no solver"),
        ({"t_max": 5}, "t_max: 5"),
        ({"lyapunov": "spectrum", "behaviour": False}, "turned off"),
        ({"quasi_extinction": 0}, "above 0"),
        ({"rtoll": 1e-6}, "Did you mean 'rtol'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(es.InputError, match=message):
        es.simulate(LG, **{"t_end": 10} | options)
