import numpy as np
import pytest
from pytest import approx

import ecosweep as es
from ecosweep.kernels.bifurcations.kinds import ThresholdType

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "options", "kind", "value", "l1"),
    [
        ("leslie-gower-effort", {"threshold": "a1=0.3:0.7"}, "BRANCH", 0.4107475842, np.nan),
        ("leslie-gower-effort", {"threshold": "a1=0.7:0.3:log"}, "HOPF", 0.525628795793, -0.059758848),
        (
            "leslie-gower-effort",
            {"threshold": "a1=0.3:0.7", "threshold_type": "hopf", "threshold_steps": 1},
            "HOPF",
            0.525628795793,
            -0.059758848,
        ),
        ("leslie-gower-effort", {"threshold": "a1=0.6:0.7"}, "NONE", np.nan, np.nan),
        ("variable-capacity", {"threshold": "h1=0.5:0"}, "BRANCH", 0.25, np.nan),
        ("toxic-reserve", {"threshold": "beta=0:6"}, "FOLD", 2 * (0.01 + 0.4 + 0.5), np.nan),
        ("stage-reserve", {"threshold": "E2=0:40"}, "BRANCH", 26.952351047, np.nan),
        ("threshold-delay", {"threshold": "tau=0:3"}, "HOPF", 1.66211839035, -9.1480293e-5),
    ],
)
def test_the_first_threshold_is_the_known_one(name, options, kind, value, l1):
    result = es.sweep(name, {"delta": [0.1]}, **options).squeeze()
    assert (result["status"], result["threshold_type"]) == (1, ThresholdType[kind])
    assert result["threshold"].item() == approx(value, abs=1e-8, nan_ok=True)
    assert result["threshold_l1"].item() == approx(l1, rel=1e-6, nan_ok=True)
    assert result["threshold_criticality"] == np.sign(np.nan_to_num(l1))


def test_hopf_thresholds_follow_the_closed_form_whatever_the_chunks():
    h2 = np.linspace(0.02, 0.2, 30)
    options = {"threshold": "h1=0:0.3", "threshold_type": "hopf"}
    result = es.sweep("variable-capacity", {"h2": h2}, **options)
    prey = (0.22 + h2) / (0.8 * 0.06 - 0.005 * (0.22 + h2))
    assert result["threshold"].values == approx(0.25 * (1 - (2 * prey + 1 / 0.005) / 800), abs=1e-12)
    assert result["threshold_state"].sel(state="N").values == approx(prey, rel=1e-12)
    assert es.sweep("variable-capacity", {"h2": h2}, chunk_points=7, **options).equals(result)


def test_a_threshold_at_a_kink_or_a_pitchfork_has_that_type(written):
    kinked = es.sweep(written({"x": "p - s - abs(x - 1)"}, {"p": 0, "s": 0}), {"s": [0.2, 0.5]}, threshold="p=-1:2")
    assert kinked["threshold"].values == approx([0.2, 0.5], abs=1e-10)
    assert (kinked["threshold_type"] == ThresholdType.KINK).all()
    cubic = written({"x": "p + r*(x - s) - (x - s)^3"}, {"p": 0, "r": 1, "s": 2})
    forked = es.sweep(cubic, {"s": [1.5, 2]}, threshold="r=-1:1")
    assert forked["threshold"].values == approx([0, 0], abs=1e-10)
    assert (forked["threshold_type"] == ThresholdType.BRANCH).all()
