"""Delays in `analyze` and `run`."""

from pathlib import Path

import numpy as np
import pytest

import ecosweep as es
from ecosweep.cli.main import main
from ecosweep.models.files.loading import read_model
from ecosweep.models.files.toml_reader import model_from_text

MACKEY_GLASS = Path(__file__).parents[2] / "cases" / "mackey-glass.toml"


def with_rate(rate, more=""):
    return model_from_text(f'[equations]\nx = "{rate}"\n[parameters]\ntau = 1\ns = 2\n[initial]\nx = 1\n{more}', "m")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "delay", "frequency"),
    [
        ("threshold-delay", 1.66211839035, 0.4715874785),
        ("stage-reserve", 8.61898603574, 0.2007115356),
        (MACKEY_GLASS, 0.470819628936, 15**0.5),
    ],
)
def test_critical_delays_and_the_verdicts_beside_them(model, delay, frequency):
    short, long = (es.analyze(read_model(model, values={"tau": delay * (1 + way * 1e-8)})) for way in (-1, 1))
    first = short["equilibria"][0]
    (same,) = (e for e in long["equilibria"] if e["state"] == first["state"])
    assert (first["stable"], same["stable"], same["kind"]) == (True, False, "unstable focus")
    assert first["eigenvalues"][0] == pytest.approx([0, frequency], abs=1e-7)
    assert first["hurwitz"] == {"coefficients": [], "minors": [], "stable": None}
    found = first["delays"]["tau"]
    assert found["critical_delay"] == pytest.approx(delay, abs=1e-10)
    assert found["critical_frequency"] == pytest.approx(frequency, abs=1e-10)
    assert (found["dependence"], found["critical_direction"]) == ("loses stability", "destabilising")


@pytest.mark.slow
def test_routh_hurwitz_is_shown_only_at_zero_delay(capsys):
    assert main(["analyze", "threshold-delay", "--set", "tau=2"]) == 0
    shown = capsys.readouterr().out
    assert "applies only at zero delay" in shown and "Hurwitz minors" not in shown and "1.66211839035" in shown
    result = es.sweep("threshold-delay", {"tau": [0, 1e-9, 2]}).isel(slot=1)
    assert result.hurwitz.values.tolist() == [1, -1, -1]
    assert result.stable.values.tolist() == [1, 1, 0]
    assert result.max_real.values[:2] == pytest.approx(-0.1938566553, abs=1e-9)


@pytest.mark.slow
def test_a_map_has_its_boundary_at_the_critical_delay_whatever_its_chunks():
    vary = {"tau": np.linspace(0, 4, 17), "r2": np.linspace(0.005, 0.4, 9)}
    whole, cut = (es.sweep("threshold-delay", vary, analyses="delay", max_delay=3, chunk_points=n) for n in (153, 5))
    assert whole.equals(cut)
    interior = whole.isel(slot=1)
    assert (whole.status == 1).all() and 0 < interior.stable.sum() < 153
    assert ((interior.stable == 1) == (interior.tau < interior.critical_delay)).all()
    assert (interior.n_switches == (interior.critical_delay <= 3)).all()
    assert interior.switch_delay.isel(switch=0, drop=True).equals(
        interior.critical_delay.where(interior.critical_delay <= 3)
    )


@pytest.mark.slow
def test_a_delay_too_long_to_judge_is_a_status_of_its_own():
    result = es.sweep(MACKEY_GLASS, {"tau": [1, 1e7]})
    meanings = dict(zip(result.status.flag_values, result.status.flag_meanings.split(), strict=True))
    assert [meanings[code] for code in result.status.values] == ["ok", "delay_too_long"]


@pytest.mark.parametrize(
    ("rate", "vary", "options", "message"),
    [
        ("1 - x(t - tau)", {"tau": [1, -0.5]}, {}, "at tau = -0.5, the delay tau comes to -0.5"),
        ("1 - x(t - 1/s)", {"s": [0, 1]}, {}, "comes to inf"),
        ("1 - x", {"s": [1]}, {"analyses": "delay"}, "has no delay"),
        ("1 - x(t - 1)", {"s": [1]}, {"analyses": "delay"}, "plain numbers"),
        ("1 - x(t - tau) - x(t - s)", {"s": [1]}, {"analyses": "delay"}, "Choose one"),
        ("1 - x(t - tau)", {"s": [1]}, {"analyses": "delay", "delay_parameter": "s"}, "no delay of m depends on 's'"),
        ("1 - x(t - tau^2)", {"s": [1]}, {"analyses": "delay"}, "not linear"),
        ("1 - x(t - tau) - x(t - pi*tau)", {"s": [1]}, {"analyses": "delay"}, "whole numbers"),
        ("1 - x(t - tau)", {"s": [1]}, {"analyses": "delay", "max_delay": 0}, "above zero"),
        ("1 - x(t - tau)", {"s": [1]}, {"t_end": 1, "solver": "heun"}, "cannot integrate a delay"),
        ("1 - x(t - tau)", {"s": [1]}, {"t_end": 1, "lyapunov": "spectrum"}, "infinitely many"),
        ("1 - x(t - tau)", {"s": [1]}, {"t_end": 1, "max_history": 1}, "max_history"),
    ],
)
def test_what_cannot_be_done_is_refused(rate, vary, options, message):
    with pytest.raises(es.InputError, match=message):
        es.sweep(with_rate(rate), vary, **options)


@pytest.mark.parametrize(
    ("rate", "history", "message"),
    [
        ("-x(t - x)", "", "depends on a state"),
        ("-x(t + tau)", "", "looks back in time"),
        ("-x(t - tau)", '[history]\ny = "t"', "unknown state 'y'"),
        ("-x(t - tau)", '[history]\nx = "x(t - 1)"', "cannot hold a delay"),
        ("-x", '[history]\nx = "t"', "nothing reads"),
    ],
)
def test_bad_delays_and_histories_are_refused(rate, history, message):
    with pytest.raises(es.InputError, match=message):
        with_rate(rate, history)
