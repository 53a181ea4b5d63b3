"""Phase portraits show the curves that the closed forms give."""

import numpy as np
import pytest

import ecosweep as es

pytestmark = pytest.mark.slow


def portrait(tmp_path, text, **keywords):
    (tmp_path / "model.toml").write_text(text)
    ax = es.plot(es.simulate(tmp_path / "model.toml", 30, behaviour=False), x="x", y="y", **keywords).axes[0]
    return ax, lambda label: [line for line in ax.lines if line.get_label() == label]


def test_the_separatrix_of_equal_competitors_is_the_diagonal(tmp_path):
    text = '[equations]\nx = "x*(1 - x - a*y)"\ny = "y*(1 - y - a*x)"\n[parameters]\na = 2\n[initial]\nx = 0.1\ny = 0.2'
    ax, lines = portrait(tmp_path, text, starts=[{"x": 0.9, "y": 0.5}])
    x, y = np.concatenate([line.get_xydata() for line in lines("separatrix")]).T
    np.testing.assert_allclose(x, y, atol=1e-6)
    assert x.min() < 0.01 and x.max() > 1
    (other,) = lines("from other starts")
    np.testing.assert_allclose(other.get_xydata()[[0, -1]], [[0.9, 0.5], [1, 0]], atol=1e-6)
    for arrow in ax.texts:  # each points along the flow
        (x, y), step = arrow.xy, np.subtract(arrow.xy, arrow.xyann)
        assert step @ [x * (1 - x - 2 * y), y * (1 - y - 2 * x)] > 0
    assert len(ax.texts) > 4


def test_an_unstable_cycle_is_dashed(tmp_path):
    text = """
    [equations]
    x = "growth*(x - 3) - (y - 3)"
    y = "growth*(y - 3) + (x - 3)"
    [definitions]
    growth = "a*((x - 3)^2 + (y - 3)^2 - 1)*(4 - (x - 3)^2 - (y - 3)^2)"
    [parameters]
    a = 0.05
    [initial]
    x = 5.5
    y = 3
    """
    _, lines = portrait(tmp_path, text, starts=0)
    for label, radius, dashes in (("unstable cycle", 1, "--"), ("stable cycle", 2, "-")):
        (line,) = lines(label)
        np.testing.assert_allclose(np.hypot(*(line.get_xydata() - 3).T), radius, rtol=1e-5)
        assert line.get_linestyle() == dashes
