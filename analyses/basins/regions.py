"""The analyses `invariance` and `candidate`: a paper's trapping set or Lyapunov function, checked on samples."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.basins.box import box_of, samples_in
from ...kernels.basins.candidate import check_candidate
from ...kernels.basins.invariance import outflow
from ...kernels.behaviour.level_sets import law_weights, passive_states
from ...kernels.numerics.records import joined
from ...kernels.status import Status
from ...models.expressions.algebra import sub
from ...models.expressions.printer import show
from ...models.expressions.tree import Node
from ...models.parsed import ParsedModel
from ...models.results.variables import Variable
from ..analysis import Points, option
from .state_space import RegionOptions, check_count, expression_of, ranges_of, require_plain_flow

# How far from the start the states are sampled, as factors: each has an equal share of the samples.
SET_REACHES, FUNCTION_REACHES = (1e6, 1e3, 1e2, 10.0), (1e2, 10.0)
SAMPLES_AT_ONCE = 2**14
UNDECIDED, HOLDS, FAILS, INCREASES = 1, 2, 3, 4
_SECONDS_PER_SAMPLE = 1e-7


@dataclass(frozen=True)
class SampleOptions(RegionOptions):
    state_samples: int = option(1024, "how many states to sample, for an invariant set or a Lyapunov function")


@dataclass(frozen=True)
class InvarianceOptions(SampleOptions):
    invariant_set: str | None = option(None, "check that no solution leaves this set: inequalities joined by 'and'")


@dataclass(frozen=True)
class CandidateOptions(SampleOptions):
    lyapunov_function: str | None = option(None, "check this function of the states; u_eq is u at the equilibrium")


class _SampledCheck:
    asked_by: str

    def __init__(self, model: ParsedModel, options: SampleOptions, probe: Points, reaches: tuple[float, ...]) -> None:
        self._model, self._options, self._text = model, options, getattr(options, self.asked_by)
        if self._text is None:
            raise InputError(f"there is nothing to check. Give --{self.asked_by.replace('_', '-')}.")
        check_count(options.state_samples, "state_samples")
        require_plain_flow(model, probe, self.asked_by)
        self._ranges = ranges_of(model, options)
        layers = [samples_in(box_of(model, self._ranges, reach), options.state_samples) for reach in reaches]
        turn = np.arange(options.state_samples)
        self._samples = np.array(layers)[turn * len(layers) // len(turn), :, turn].T
        self._step = max(SAMPLES_AT_ONCE // options.state_samples, 1)

    def labels(self) -> Mapping[str, np.ndarray]:
        return {"state": np.array(self._model.states)}

    def settings(self) -> Mapping[str, Any]:
        return asdict(self._options) | {"state_range": list(self._options.state_range)}


def _excesses(condition: Node) -> list[Node]:
    if condition.op == "and":
        return [excess for part in condition.args for excess in _excesses(part)]
    if condition.op not in ("lt", "le", "gt", "ge"):
        raise InputError(f"invariant_set: '{show(condition, 60)}' is no inequality. Write A <= B, joined by 'and'.")
    return [sub(*condition.args[:: 1 if condition.op in ("lt", "le") else -1])]


class Invariance(_SampledCheck):
    Options, asked_by = InvarianceOptions, "invariant_set"

    def __init__(self, model: ParsedModel, options: InvarianceOptions, device: Device, probe: Points) -> None:
        super().__init__(model, options, probe, SET_REACHES)
        self._excesses = _excesses(expression_of(model, self._text, self.asked_by))

    def variables(self) -> tuple[Variable, ...]:
        words = {0: "not_computed", UNDECIDED: "undecided", HOLDS: "holds_on_samples", FAILS: "flow_leaves"}
        return (
            Variable("invariance", (), "int8", 0, "whether the set is positively invariant", words),
            Variable("invariance_samples", (), "int32", -1, "number of points of the set's boundary that were checked"),
            Variable("invariance_worst", ("state",), "float64", np.nan, "where the flow points most outward"),
            Variable("invariance_rate", (), "float64", np.nan, "how fast the inequality is broken there, if positive"),
        )

    def seconds_per_point(self) -> float:
        return 100 * _SECONDS_PER_SAMPLE * self._options.state_samples

    def compute(self, points: Points, earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        require_plain_flow(self._model, points, self.asked_by)
        parts = np.split(points.parameters, range(self._step, len(points.parameters), self._step))
        with np.errstate(all="ignore"):
            found = [outflow(self._model, self._excesses, part, self._samples) for part in parts]
        checked, leaves, worst, rate = joined(found)
        return {
            "status": np.full(len(rate), Status.OK, np.int8),
            "invariance": np.where(leaves, FAILS, np.where(checked > 0, HOLDS, UNDECIDED)),
            "invariance_samples": checked,
            "invariance_worst": worst.T,
            "invariance_rate": rate,
        }


class Candidate(_SampledCheck):
    Options, asked_by, needs = CandidateOptions, "lyapunov_function", ("stability",)

    def __init__(self, model: ParsedModel, options: CandidateOptions, device: Device, probe: Points) -> None:
        super().__init__(model, options, probe, FUNCTION_REACHES)
        self._at_equilibrium = [f"{state}_eq" for state in model.states]
        for taken in set(self._at_equilibrium) & {*model.states, *model.parameters, *model.outputs}:
            raise InputError(f"lyapunov_function: '{taken}' would stand for an equilibrium. Rename it in the model.")
        self._function = expression_of(model, self._text, self.asked_by, self._at_equilibrium)

    def variables(self) -> tuple[Variable, ...]:
        words = {0: "unused", UNDECIDED: "undecided", HOLDS: "holds_on_samples", FAILS: "not_positive"}
        words[INCREASES] = "increases"
        return (
            Variable("candidate", ("slot",), "int8", 0, "whether V > 0 and dV/dt <= 0 around this equilibrium", words),
            Variable("candidate_worst", ("slot", "state"), "float64", np.nan, "the sample at which V does worst"),
            Variable("candidate_value", ("slot",), "float64", np.nan, "V there, less V at the equilibrium"),
            Variable("candidate_rate", ("slot",), "float64", np.nan, "dV/dt there"),
        )

    def seconds_per_point(self) -> float:
        return 20 * _SECONDS_PER_SAMPLE * self._options.state_samples

    def compute(self, points: Points, earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        model, equilibria = self._model, earlier["equilibrium"].astype(float)
        require_plain_flow(model, points, self.asked_by)
        results = {v.name: np.full(equilibria.shape[: 1 + len(v.dims)], v.fill, v.dtype) for v in self.variables()}
        limits = np.array([self._ranges.get(state, model.bounds[state])[:2] for state in model.states], float)
        equilibria = np.where(passive_states(model), points.initial[:, None], equilibria)
        roots = np.argwhere(np.isfinite(equilibria).all(axis=2))
        for first in range(0, len(roots), self._step):
            point, slot = roots[first : first + self._step].T
            centres = equilibria[point, slot].T
            columns = np.concatenate([points.parameters[point].T, centres])[:, :, None]
            known = dict(zip([*model.parameters, *self._at_equilibrium], columns, strict=True))
            weights = law_weights(model, points.parameters[point].T)
            found = check_candidate(model, self._function, known, centres, self._samples, limits, weights)
            faults = [~found.usable, found.not_positive, found.increases]
            results["candidate"][point, slot] = np.select(faults, [UNDECIDED, FAILS, INCREASES], HOLDS)
            for key, values in (("worst", found.worst.T), ("value", found.value), ("rate", found.rate)):
                results[f"candidate_{key}"][point[found.usable], slot[found.usable]] = values[found.usable]
        return results | {"status": np.full(len(equilibria), Status.OK, np.int8)}
