import numpy as np
import pytest

from ecosweep.analyses.analysis import Points
from ecosweep.analyses.devices.comparison import cpu_reference, differences

POINTS = Points(np.c_[np.linspace(2.5, 4, 256), np.full(256, 2.0)], np.full((256, 1), 0.3))


def logistic_map(points, step=lambda r, x: r * x * (1 - x)):
    """Settled, periodic or chaotic, with a quantity that is only rounding error and one that is often missing."""
    r, x = points.parameters[:, 0], points.initial[:, 0]
    for _ in range(400):
        before, x = x, step(r, x)
    return {"final": np.c_[x, np.where(r > 3, np.nan, r)], "change": x - before, "high": (x > 0.5).astype(np.int8)}


REFERENCE = cpu_reference(logistic_map, POINTS, "float64", 0)


def test_another_order_of_rounding_raises_no_alarm_even_in_chaos():
    results = logistic_map(POINTS, lambda r, x: r * x - r * x * x)
    assert (results["high"] != REFERENCE.results["high"]).sum() > 10
    assert differences(REFERENCE, results) == []


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("final", lambda x: x * 1.001),
        ("final", np.nan_to_num),
        ("final", lambda x: x * np.nan),
        ("final", lambda x: np.roll(x, 1, axis=0)),
        ("high", np.zeros_like),
    ],
)
def test_a_faulty_device_is_caught_in_the_variable_that_it_spoils(name, spoil):
    results = dict(REFERENCE.results) | {name: spoil(REFERENCE.results[name])}
    (line,) = differences(REFERENCE, results)
    assert line.startswith(f"{name} differs at") and "where the CPU has" in line


def test_a_fault_in_one_block_of_threads_is_caught():
    final = REFERENCE.results["final"].copy()
    final[:32] = 0
    assert differences(REFERENCE, dict(REFERENCE.results) | {"final": final})


def test_what_is_left_of_a_sum_that_cancels_raises_no_alarm():
    def results(rent):
        return {"state": np.full((256, 2), 3e4), "rent": np.full(256, rent)}

    assert differences(cpu_reference(lambda _: results(4e-12), POINTS, "float64", 0), results(-7e-12)) == []
