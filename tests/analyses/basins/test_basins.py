"""Basins of attraction, and the pictures of the long run."""

from pathlib import Path

import numpy as np
import pytest

import ecosweep as es
from ecosweep.cli.main import main
from ecosweep.plots.long_run import peaks_of
from ecosweep.storage.metadata import flags_of

CASES = Path(__file__).parents[2] / "cases"
ALLEE = '[equations]\nx = "x*(x - a)*(1 - x)"\n[parameters]\na = 0.3\n[initial]\nx = 0.5\n'


def verdicts(result):
    return [flags_of(result.global_stability.attrs)[code] for code in result.global_stability.values.tolist()]


@pytest.fixture
def allee(tmp_path):
    (tmp_path / "allee.toml").write_text(ALLEE)
    return tmp_path / "allee.toml"


@pytest.mark.slow
def test_shares_are_the_lengths_of_the_basins(allee):
    result = es.sweep(allee, {"a": [0.25, -0.5]}, analyses="basins", t_end=100, state_range={"x": "0:2"})
    assert verdicts(result) == ["counter_example", "all_64_starts_reach_one_equilibrium"]
    np.testing.assert_array_equal(result.basin_share[0, :2], [7 / 8, 1 / 8])
    np.testing.assert_allclose(result.attractor_average[0, :2, 0], [1, 0], atol=1e-8)
    assert 0 < result.counter_example[0, 0] < 0.25 and np.isnan(result.counter_example[1, 0])
    np.testing.assert_allclose(
        [result.overall_minimum[:, 0], result.overall_maximum[:, 0]], [[0, 1], [1, 1]], atol=1e-8
    )


@pytest.mark.slow
def test_a_basin_that_the_sample_misses_still_refutes_global_stability(allee):
    result = es.sweep(allee, {"a": [0.25]}, analyses="basins", t_end=100, state_range="x=0.5:2")
    assert verdicts(result) == ["counter_example"]
    assert result.basin_share.values[0, :2].tolist() == [1, 0]


@pytest.mark.slow
def test_both_attractors_of_toxic_reserve():
    result = es.sweep("toxic-reserve", {"beta": [2]}, analyses="basins", t_end=200)
    assert verdicts(result) == ["counter_example"]
    assert result.n_attractors == 2 and (result.basin_share[0, :2] > 0).all()
    expected = [[0.6432876386, 3.4360782679, 7.4897673832], [1.706139461, 4.4269792736, 0]]
    np.testing.assert_allclose(sorted(result.attractor_average.values[0, :2].tolist()), expected, atol=1e-7)


@pytest.mark.slow
def test_every_start_reaches_the_cycle_of_leslie_gower_effort():
    result = es.sweep("leslie-gower-effort", {"a1": [0.55]}, analyses="basins", t_end=200, starts=16).isel(a1=0)
    assert result.n_attractors == 1
    np.testing.assert_allclose(result.attractor_period[0], 13.78720655, rtol=1e-4)
    np.testing.assert_allclose(result.overall_maximum, [2.50712355, 2.05348236, 0.86750958], rtol=1e-4)


@pytest.mark.slow
def test_the_basin_picture_names_its_attractors(allee):
    result = es.sweep(allee, {"x": "0.05:1.5:10", "a": [0.3, 0.6]}, t_end=100, t_max=1e4)
    figure = es.plot(result, "basin", at={"a": 0.3})
    assert [text.get_text() for text in figure.legends[0].texts] == ["equilibrium (0)", "equilibrium (1)"]
    with pytest.raises(es.InputError, match="--at a="):
        es.plot(result, "basin")


@pytest.mark.slow
def test_orbit_diagram_amplitudes_and_overlaid_series():
    result = es.sweep("leslie-gower-effort", {"a1": [0.48, 0.55]}, t_end=2000, times="1900:2000:1001")
    dots = es.plot(result, "peaks.u").axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(dots[:, 1], np.where(dots[:, 0] == 0.55, 2.50712355, 1.4403292181), rtol=1e-4)
    amplitudes = es.plot(result, "amplitude.u").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(amplitudes, [0, (2.50712355 - 0.68619959) / 2], rtol=1e-4)
    lines = es.plot(result, "trajectory.w").axes[0].lines
    assert [line.get_label() for line in lines] == ["a1 = 0.48", "a1 = 0.55"]
    np.testing.assert_array_equal(lines[1].get_ydata(), result.trajectory.sel(a1=0.55, state="w"))


def test_peaks_lie_between_uneven_samples():
    time = np.sort(np.random.default_rng(0).uniform(0, 20, 400))
    np.testing.assert_allclose(peaks_of(time, np.sin(time)), [1, 1, 1], atol=1e-4)


@pytest.mark.slow
def test_a_phase_portrait_in_the_plane_has_nullclines_and_equilibria(tmp_path):
    command = ["simulate", str(CASES / "saturating-harvest.toml"), "--t-end", "50", "-o", str(tmp_path / "p.svg")]
    assert main([*command, "--phase", "x,y"]) == 0
    assert all(words in (tmp_path / "p.svg").read_text() for words in ("dx/dt = 0", "dy/dt = 0", "unstable"))
    assert main([*command, "--phase", "x,z"]) == 2


@pytest.mark.slow
def test_a_phase_portrait_from_python_marks_the_equilibria_of_its_own_parameters():
    model = es.load_model(CASES / "saturating-harvest.toml")
    run, analysis = es.simulate(model, 50), es.analyze(model)
    lines = es.plot(run, x="x", y="y", equilibria=analysis).axes[0].lines
    marked = {tuple(point) for line in lines if line.get_marker() == "o" for point in line.get_xydata()}
    assert marked == {tuple(e["state"].values()) for e in analysis["equilibria"]} and len(marked) > 1
    for wrong, cause in ((analysis | {"parameters": {}}, "other parameters"), ([], "what `analyze` returns")):
        with pytest.raises(es.InputError, match=cause):
            es.plot(run, x="x", y="y", equilibria=wrong)
    with pytest.raises(es.InputError, match="phase portrait"):
        es.plot(run, equilibria=analysis)


@pytest.mark.slow
def test_basins_and_lyapunov_functions_keep_to_the_total_of_the_start():
    function = "I - I_eq - I_eq*log(I/I_eq)"  # which says nothing of S, and falls only where S + I is the same
    options = {"analyses": "basins,candidate", "t_end": 50, "starts": 16, "lyapunov_function": function}
    result = es.sweep(CASES / "sis-closed.toml", {"S": [990, 1990]}, **options)
    assert verdicts(result) == ["all_16_starts_reach_one_equilibrium"] * 2
    assert "conserved totals" in result.global_stability.attrs["long_name"]
    np.testing.assert_allclose(result.attractor_average[:, 0], [[500, 500], [500, 1500]], rtol=1e-9)
    endemic = result.candidate.values[result.stable.values == 1]
    assert [flags_of(result.candidate.attrs)[code] for code in endemic] == ["holds_on_samples"] * 2
