"""Sobol indices and partial rank correlations, with confidence intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.stats import qmc

from ...analyses.ranges import Range
from ...errors import InputError
from .results import Evaluation, Quantity

CONFIDENCE = 0.95
RESAMPLES = 500
CONSTANT = 1e-9  # a result whose spread is under this share of its size varies by rounding alone


def _evaluate(quantity: Quantity, ranges: Mapping[str, Range], shares: np.ndarray) -> Evaluation:
    points = {
        name: low * (high / low) ** share if log else low + (high - low) * share
        for (name, (low, high, log)), share in zip(ranges.items(), shares.T, strict=True)
    }
    at = quantity.evaluate(points)
    if np.isnan(at.values).all():
        raise InputError(
            f"{quantity.text} exists at none of the {len(shares):,} samples: {next(iter(at.missing))}. "
            "Give other ranges with --vary, or another equilibrium with --follow."
        )
    return at


def _is_constant(values: np.ndarray) -> bool:
    return bool(np.nanmax(values) - np.nanmin(values) <= CONSTANT * np.nanmax(abs(values)))


def _undefined(quantity: Quantity, ranges: Mapping[str, Range], *keys: str) -> dict[str, Any]:
    entry = {name: None for key in keys for name in (key, f"{key}_interval")}
    note = f"{quantity.text} has the same value wherever it exists, so no parameter explains any of it."
    return {"parameters": {name: dict(entry) for name in ranges}, "notes": [note]}


def sobol_indices(
    quantity: Quantity, ranges: Mapping[str, Range], points: int, seed: int
) -> tuple[dict[str, Any], Evaluation]:
    """Saltelli's design: two samples A and B, and for each parameter A with that column from B."""
    d = len(ranges)
    a, b = np.split(qmc.Sobol(2 * d, rng=seed).random(points), 2, axis=1)
    at = _evaluate(quantity, ranges, np.vstack([a, b, *(np.where(np.arange(d) == k, b, a) for k in range(d))]))
    if _is_constant(at.values):
        return _undefined(quantity, ranges, "first", "total"), at
    exists = np.isfinite(at.values).reshape(d + 2, points)
    # Dropping samples would make the parameters depend on each other, which the estimators do not allow.
    values = np.where(exists, at.values.reshape(d + 2, points) - np.nanmean(at.values), 0)

    def indices(rows: np.ndarray, of: np.ndarray = values) -> np.ndarray:
        runs = of[:, None, rows]
        found = stats.sobol_indices(func={"f_A": runs[0], "f_B": runs[1], "f_AB": runs[2:]}, n=points)
        return np.reshape([found.first_order, found.total_order], (2, d)) + 0.0

    everything = np.arange(points)
    interval = stats.bootstrap(
        [everything],
        indices,
        n_resamples=RESAMPLES,
        confidence_level=CONFIDENCE,
        method="percentile",
        rng=seed,
        batch=50,
    ).confidence_interval
    found: dict[str, dict[str, Any]] = {name: {} for name in ranges}
    for key, *columns in zip(("first", "total"), indices(everything), *interval, strict=True):
        for entry, (value, *ends) in zip(found.values(), np.transpose(columns).tolist(), strict=True):
            entry |= {key: value, f"{key}_interval": ends}
    notes = []
    if not exists.all():
        for entry, total in zip(found.values(), indices(everything, exists.astype(float))[1].tolist(), strict=True):
            entry["existence"] = total
        notes.append(
            "Those samples count with the mean of the others, so the indices describe the variation where the result "
            "exists. 'existence' is the total index of whether it does."
        )
    return {"parameters": found, "notes": notes}, at


def rank_correlations(
    quantity: Quantity, ranges: Mapping[str, Range], points: int, seed: int
) -> tuple[dict[str, Any], Evaluation]:
    """On a Latin hypercube. The interval is Fisher's, and the p-value Student's, less the other parameters."""
    d, shares = len(ranges), qmc.LatinHypercube(len(ranges), rng=seed).random(points)
    at = _evaluate(quantity, ranges, shares)
    exists = np.isfinite(at.values)
    if (freedom := exists.sum() - d - 1) < 3:
        raise InputError(
            f"{quantity.text} exists at {exists.sum()} samples, too few for {d} parameters. Give more --points."
        )
    if _is_constant(at.values):
        return _undefined(quantity, ranges, "prcc"), at
    ranks, found = stats.rankdata(np.c_[shares[exists], at.values[exists]], axis=0), {}
    for k, name in enumerate(ranges):
        others, pair = np.c_[np.ones(len(ranks)), np.delete(ranks[:, :d], k, axis=1)], ranks[:, [k, d]]
        left = pair - others @ np.linalg.lstsq(others, pair)[0]
        explained = abs(left[:, 1]).max() < CONSTANT * len(ranks)  # by the others, so what is left is rounding
        r = 0.0 if explained else float(stats.pearsonr(*left.T)[0])  # pyright: ignore[reportArgumentType]
        with np.errstate(divide="ignore"):
            ends = np.tanh(np.arctanh(r) + np.array(stats.norm.interval(CONFIDENCE)) / np.sqrt(freedom - 1))
            p = 2 * stats.t.sf(abs(r) * np.sqrt(freedom / np.float64(1 - r * r)), freedom)
        found[name] = {"prcc": r, "prcc_interval": ends.tolist(), "p_value": float(p)}
    notes = ["The correlations are those of the other samples."] * (not exists.all())
    notes.append("A rank correlation measures only a steady rise or fall. Sobol indices also see other effects.")
    return {"parameters": found, "notes": notes}, at
