"""Elasticities: exact where a method applies, and always compared with extrapolated differences."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.spelling import listed
from ..model_kinds import is_delayed
from .results import Evaluation, Quantity

STEP = 5e-4  # relative
STENCIL = np.array([1, -1, 2, -2, 4, -4])
RTOL, RTOL_WITH_DELAYS = 1e-12, 1e-10
TRUSTED = 1e-3  # of the largest elasticity: differences with a larger error are no answer
AGREE = 1e-6  # likewise: how far an exact value may lie from the differences, beyond their error


def _differences(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter times the derivative by it, and its error. A kink shows as an error."""
    rows, steps = values[1:].reshape(-1, 3, 2), STEP * STENCIL[::2]
    central = (rows[..., 0] - rows[..., 1]) / (2 * steps)
    bends = (rows.sum(axis=2) - 2 * values[0]) / steps
    fine, coarse = ((4 * central[:, k] - central[:, k + 1]) / 3 for k in (0, 1))
    return fine, np.maximum(abs(fine - coarse), abs(2 * bends[:, 0] - bends[:, 1]) / 2)


def _exact(quantity: Quantity, at: Evaluation, names: list[str]) -> tuple[np.ndarray, str]:
    """The derivatives by the chain rule, and the methods. They are NaN if some part has no exact method."""
    from .derivatives import Derivatives

    derivatives = Derivatives(quantity.model, at, names, quantity.settings.get("t_end"))
    values, total, methods = {name: at.first(name) for name in quantity.groups}, np.zeros(len(names)), []
    for name, group in quantity.groups.items():
        try:
            with np.errstate(all="ignore"):
                slopes, method = derivatives.of(name, group)
        except ArithmeticError:
            return np.full(len(names), np.nan), ""
        total += evaluate(derivative([quantity.root], name), values, np)[0] * slopes
        methods += [method] * bool(method)
    return total, " and ".join(dict.fromkeys(methods))


def elasticities(quantity: Quantity) -> tuple[dict[str, Any], Evaluation]:
    model, names = quantity.model, quantity.parameters()
    if not names:
        raise InputError(f"{quantity.text} depends on no parameter of {model.name}.")
    own = np.array([model.parameters[name] for name in names])
    rows = np.vstack([own, own * (1 + STEP * np.kron(np.eye(len(names)), STENCIL[:, None]))])
    settings: dict[str, Any] = {}
    if "trajectory" in quantity.analyses:
        settings["rtol"] = RTOL_WITH_DELAYS if is_delayed(model) else RTOL
        if quantity.settings["behaviour"] and "t_max" not in quantity.settings:
            settings["t_max"] = 100 * quantity.settings["t_end"]
    at = quantity.evaluate(dict(zip(names, rows.T, strict=True)), slice(1), **settings)
    if np.isnan(value := at.values[0]):
        raise InputError(
            f"{quantity.text} has no value at the parameters of {model.name}: {at.reasons[0]}. "
            "Change them with --set, or ask for another result."
        )

    (rough, error), (slopes, method) = _differences(at.values), _exact(quantity, at, names)
    scale = max(abs(value), np.nan_to_num(abs(rough))[error < TRUSTED * abs(rough)].max(initial=0))
    trusted = error <= TRUSTED * scale
    if (trusted & (abs(slopes * own - rough) > 10 * error + AGREE * scale)).any():  # as on a sliding equilibrium
        slopes = np.full(len(names), np.nan)
    exact = np.isfinite(slopes)
    changes = np.where(exact, slopes * own, np.where(trusted, rough, np.nan))
    with np.errstate(all="ignore"):
        changes = np.where(abs(changes) < np.where(exact, 1e-13 * scale, error), 0, changes)  # rounding, and no effect
        ratios, errors = changes / value + 0.0, error / abs(value)
        slopes = np.where(own != 0, changes / own, slopes) + 0.0

    def finite(number: float) -> float | None:
        return float(number) if np.isfinite(number) else None

    found = {
        name: {"elasticity": finite(ratios[k]), "derivative": finite(slopes[k]), "exact": bool(exact[k])}
        | ({} if exact[k] else {"error": finite(errors[k])})
        for k, name in enumerate(names)
    }
    notes = [f"Exact, by {method}."] * bool(exact.any())
    if (approximate := ~exact & trusted & (own != 0)).any():
        which = f"For {listed(np.array(names)[approximate])}, by" if exact.any() else "By"
        notes.append(f"{which} extrapolated differences, each with its estimated error: no exact method applies here.")
    if not trusted.all():
        notes.append(
            f"The result ends, jumps or bends sharply within {400 * STEP:g}% of {listed(np.array(names)[~trusted])}, "
            "so no slope describes a larger change."
        )
    if value == 0:
        notes.append("The result is zero, so it has no elasticities. The derivatives are given.")
    head = {"value": float(value), "parameters": found, "notes": notes}
    return head, at
