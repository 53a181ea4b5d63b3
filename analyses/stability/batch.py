"""The stability analysis: every equilibrium of each point, and both verdicts on it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.stability.kinds import NOT_STABLE, STABLE, UNDECIDED, Kind
from ...kernels.status import Status
from ...models.parsed import ParsedModel
from ...models.results import regime
from ...models.results.variables import Variable
from ...models.spelling import listed
from ...models.structure.reduction import structure_of
from ..analysis import Points, blank_results, option

if TYPE_CHECKING:
    from ...kernels.equilibria.finding import Equilibria

MOST_STATES = 62  # a set of states is the bits of one integer
MOST_SLOTS = 2**15 - 1
MOST_EFFORT = 1000
USUAL_ROOTS = 64  # assumed of a point of a large model, even if it has fewer slots
NUMBERS_AT_ONCE = 2**18  # possible equilibria x states x points in one pass, which bounds the memory whatever the chunk
SECONDS_PER_DELAY = 2e-5  # and per state, for the characteristic roots of a point

_VERDICTS = {UNDECIDED: "undecided_or_unused", NOT_STABLE: "not_stable", STABLE: "stable"}
_SOURCES = {0: "not_by_perturbations", 1: "by_perturbations"}
_PROOFS = {0: "not_proved", 1: "proved"}
_PLACES = {0: "not_sliding", 1: "sliding"}
_KINDS = {int(kind): kind.words.replace(" ", "_") for kind in Kind}

COMPLETE = Variable("complete", (), "int8", 0, "whether it is proved that no equilibrium is missed", _PROOFS)


@dataclass(frozen=True)
class SearchOptions:
    search_effort: int = option(1, "multiplies the budget of the proof, and the starts of the search for equilibria")

    def __post_init__(self) -> None:
        if not 1 <= self.search_effort <= MOST_EFFORT:
            raise InputError(f"search_effort is {self.search_effort}. Give a whole number from 1 to {MOST_EFFORT}.")


@dataclass(frozen=True)
class StabilityOptions(SearchOptions):
    slots: int | None = option(None, "how many equilibria a point can store (default: chosen for the model)")
    keep_eigenvalues: bool = option(False, "store every eigenvalue of every equilibrium")
    keep_minors: bool = option(False, "store the Hurwitz minors of every equilibrium")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slots is not None and not 1 <= self.slots <= MOST_SLOTS:
            raise InputError(f"slots is {self.slots}. Give a whole number from 1 to {MOST_SLOTS}.")


def check_has_equilibria(model: ParsedModel) -> None:
    model.refuse_pulses("an analysis of equilibria")
    structure = structure_of(model)
    if model.depends_on_time or structure.reduced.depends_on_time:
        cause = "t" if model.depends_on_time else f"time, which {listed(structure.clocks)} stands for"
        raise InputError(
            f"{model.name}: the equations depend on {cause}, so no state stays at rest and there are no equilibria. "
            "Follow its trajectories instead, with simulate or with run --t-end T --analyses trajectory."
        )
    if len(model.states) > MOST_STATES:
        raise InputError(
            f"{model.name} has {len(model.states)} states, and the search for equilibria takes at most {MOST_STATES}. "
            "Ask only for trajectories."
        )


def slots_of(found: "Equilibria", counts: np.ndarray) -> np.ndarray:
    """Each root's place among those of its point."""
    return np.arange(len(found.point)) - (np.cumsum(counts) - counts)[found.point]


def regimes(found: "Equilibria", n_points: int) -> np.ndarray:
    """Each point's code. A counter, which is NaN, does not count as present."""
    stable = found.take(np.flatnonzero(found.stable == STABLE))
    counts = np.bincount(stable.point, minlength=n_points)
    present = np.zeros((n_points, counts.max(initial=1)), np.int64)
    present[stable.point, slots_of(stable, counts)] = (1 << np.arange(len(stable.state))) @ (abs(stable.state) > 0)
    codes = regime.encode(present, np.arange(present.shape[1]) < counts[:, None], len(found.state))
    # A line or a 0/0 point without a verdict leaves the regime open only if nothing else is stable.
    is_open = found.stable == UNDECIDED
    doubtful = is_open & ((found.kind == Kind.NON_HYPERBOLIC) | (codes[found.point] == regime.NONE_STABLE))
    codes[found.point[doubtful]] = regime.UNDECIDED
    return codes


def refuse_not_finite(model: ParsedModel, status: int) -> None:
    if status == Status.NOT_FINITE:
        raise InputError(
            f"{model.name}: at these parameter values the equations are not finite for any state. "
            "Look for a division by a parameter that is zero, or a root or logarithm of a negative one."
        )


class Stability:
    Options = StabilityOptions

    def __init__(self, model: ParsedModel, options: StabilityOptions, device: Device, probe: Points) -> None:
        from ...kernels.stability.equilibria import slots_for, survey_of
        from ...kernels.stability.sliding import jumps_of

        check_has_equilibria(model)
        self._model, self._device = model, device
        self._survey = survey_of(model, probe.parameters, probe.initial, options.search_effort)
        reduced = structure_of(model).reduced
        self._modes, self._has_jumps = len(reduced.states), bool(jumps_of(reduced).gaps)
        self._slots = options.slots or min(MOST_SLOTS, slots_for(model, probe.parameters, probe.initial))
        self._options = replace(options, slots=self._slots)

    def variables(self) -> tuple[Variable, ...]:
        def real(name: str, dims: tuple[str, ...], description: str) -> Variable:
            return Variable(name, ("slot", *dims), self._device.precision, np.nan, description)

        variables = [
            Variable("n_equilibria", (), "int32", -1, "number of equilibria"),
            Variable("n_stable", (), "int16", -1, "number of stable equilibria"),
            Variable("regime", (), "int64", regime.NOT_COMPUTED, "states present in each stable equilibrium"),
            real("equilibrium", ("state",), "state at the equilibrium"),
            real("max_real", (), "largest real part of the eigenvalues"),
            Variable("stable", ("slot",), "int8", UNDECIDED, "verdict on stability", _VERDICTS),
            Variable("perturbed", ("slot",), "int8", 0, "whether small perturbations gave the verdict", _SOURCES),
            Variable("hurwitz", ("slot",), "int8", UNDECIDED, "Routh-Hurwitz verdict", _VERDICTS),
            Variable("kind", ("slot",), "int8", int(Kind.UNUSED), "kind of equilibrium", _KINDS),
            COMPLETE,
        ]
        if self._has_jumps:
            variables.append(Variable("sliding", ("slot",), "int8", 0, "whether it lies on a switch", _PLACES))
        if self._model.outputs:
            variables.append(real("equilibrium_output", ("output",), "output at the equilibrium"))
        if self._options.keep_eigenvalues:
            variables.append(real("eigenvalue_real", ("mode",), "real part of the eigenvalue, largest first"))
            variables.append(real("eigenvalue_imag", ("mode",), "imaginary part of the eigenvalue"))
        if self._options.keep_minors:
            variables.append(Variable("hurwitz_minor", ("slot", "order"), "float64", np.nan, "Hurwitz minor"))
        return tuple(variables)

    def labels(self) -> Mapping[str, np.ndarray]:
        n = self._modes
        labels = {
            "slot": np.arange(self._slots),
            "state": np.array(self._model.states),
            "output": np.array(tuple(self._model.outputs)),
            "mode": np.arange(n),
            "order": np.arange(1, n + 1),
        }
        used = {dim for variable in self.variables() for dim in variable.dims}
        return {dim: values for dim, values in labels.items() if dim in used}

    def settings(self) -> Mapping[str, Any]:
        return asdict(self._options)

    def seconds_per_point(self) -> float:
        return self._survey.seconds_per_point + SECONDS_PER_DELAY * len(self._model.lags) * len(self._model.states)

    def compute(self, points: Points, earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return self.fused(points) or self._in_general(points)

    def fused(self, points: Points | Mapping[str, np.ndarray]) -> dict[str, np.ndarray] | None:
        """On a GPU a usual point is one launch, and the axes of a grid can stand for its points."""
        if not self._device.fused:
            return None
        from ..devices.maps import fused_stability

        return fused_stability(self._model, self._options, self._device, points, self._in_general)

    def _in_general(self, points: Points) -> dict[str, np.ndarray]:
        results = blank_results(self, count := len(points.parameters), Status.OK)
        expected = max(1, min(self._survey.room, max(self._slots, USUAL_ROOTS)))
        step = max(1, int(NUMBERS_AT_ONCE / (expected * len(self._model.states))))
        for first in range(0, count, step):
            part = slice(first, first + step)
            self._fill(
                {name: array[part] for name, array in results.items()}, Points(*(table[part] for table in points))
            )
        return results

    def _fill(self, results: dict[str, np.ndarray], points: Points) -> None:
        from ...kernels.stability.equilibria import equilibria_of, values_at

        model, effort, roots = (
            self._model,
            self._options.search_effort,
            self._modes if self._options.keep_eigenvalues else 1,
        )
        found, status, complete = equilibria_of(model, *points, effort, self._device, roots, perturb=True)
        counts = np.bincount(found.point, minlength=len(status))
        slot, is_stable = slots_of(found, counts), found.stable == STABLE

        # The counts and the regime take in every equilibrium, even where the slots cannot.
        searched = status != Status.NOT_FINITE
        results["regime"][:] = np.where(status == Status.OK, regimes(found, len(status)), regime.UNDECIDED)
        results["complete"][:] = complete
        results["n_equilibria"][searched] = counts[searched]
        results["n_stable"][searched] = np.bincount(found.point[is_stable], minlength=len(status))[searched]
        results["status"][:] = np.where(
            (counts > self._slots) & (status == Status.OK), Status.TOO_MANY_EQUILIBRIA, status
        )

        if counts.max() > self._slots:
            fits = np.flatnonzero(slot < self._slots)
            found, slot = found.take(fits), slot[fits]
        columns = {
            "equilibrium": lambda: found.state,
            "equilibrium_output": lambda: values_at(model, list(model.outputs.values()), found, points.parameters),
            "max_real": lambda: found.real[0],
            "stable": lambda: found.stable,
            "perturbed": lambda: found.perturbed,
            "sliding": lambda: found.sliding,
            "hurwitz": lambda: found.hurwitz,
            "kind": lambda: found.kind,
            "eigenvalue_real": lambda: found.real,
            "eigenvalue_imag": lambda: found.imaginary,
            "hurwitz_minor": found.minors,
        }
        place = found.point * self._slots + slot
        for name in columns.keys() & results.keys():
            table = results[name].reshape(len(status) * self._slots, -1)
            for k, row in enumerate(np.atleast_2d(columns[name]())):
                table[:, k][place] = row
