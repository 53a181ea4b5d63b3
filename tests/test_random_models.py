"""A short run of the comparison on random models, of which benchmarks/random_models is the long one."""

from importlib import import_module
from pathlib import Path

import pytest

import ecosweep as es


@pytest.fixture
def comparison(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module("random_models.comparison")


@pytest.mark.slow
@pytest.mark.parametrize("form", [2, 3, 7], ids=["seasonal", "closed", "allee"])
def test_answers_agree_with_independent_ones_in_any_units_and_order(comparison, form):
    findings = comparison.Findings()
    comparison.check_form(form, 4, findings)
    assert findings.faults == []
    assert findings.counts["long runs with an independent answer"] >= 4
    assert findings.counts["long runs undecided that have an independent answer"] == 0


@pytest.mark.slow
def test_the_comparison_notices_a_missed_equilibrium_and_a_wrong_verdict(comparison, monkeypatch):
    analyze = es.analyze

    def faulty(model):
        first, *others, _ = analyze(model)["equilibria"]
        return {"equilibria": [first | {"stable": not first["stable"]}, *others]}

    monkeypatch.setattr(comparison.es, "analyze", faulty, raising=False)
    findings = comparison.Findings()
    comparison.check_form(7, 1, findings, long_run=False)
    assert any("is missed" in fault for fault in findings.faults)
    assert any("should be" in fault for fault in findings.faults)
