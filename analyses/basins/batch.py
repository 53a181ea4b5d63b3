"""The analysis `basins`: the attractors that many starts reach, and what that says of global stability."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.basins.box import box_of, onto_level_set, samples_in
from ...kernels.behaviour.level_sets import law_weights, passive_states
from ...kernels.behaviour.long_run import Behaviour
from ...kernels.stability.kinds import STABLE
from ...kernels.status import Status
from ...models.parsed import ParsedModel
from ...models.results.attractors import Endings, group
from ...models.results.variables import Variable
from ...models.structure.reduction import structure_of
from ..analysis import Points, option
from ..trajectories.batch import Trajectory
from ..trajectories.options import TrajectoryOptions
from .state_space import RegionOptions, check_count, ranges_of

REACH = 30  # starts lie within this factor of the model's own
T_MAX_OVER_T_END = 100  # the default t_max, in units of t_end
NUDGE = 1e-4  # relative distance from a stable equilibrium of the start that is put beside it
MEMBERS_AT_ONCE = 2**15
UNDECIDED, EVIDENCE, COUNTER_EXAMPLE, OTHER_ATTRACTOR = 1, 2, 3, 4
_RANGES = {"minimum": "smallest", "maximum": "largest", "average": "mean"}


@dataclass(frozen=True)
class BasinOptions(TrajectoryOptions, RegionOptions):
    starts: int = option(64, "how many starts to follow for each parameter set")
    attractors: int = option(6, "how many attractors a point can store")


class Basins:
    Options, needs = BasinOptions, ("stability",)

    def __init__(self, model: ParsedModel, options: BasinOptions, device: Device, probe: Points) -> None:
        check_count(options.starts, "starts")
        if options.attractors < 2:
            raise InputError(f"attractors: {options.attractors} leaves no room for a counter-example. Give 2 or more.")
        if model.history:
            raise InputError(f"basins: {model.name} has a [history], which starts would not change. Remove it.")
        own = TrajectoryOptions(**{field.name: getattr(options, field.name) for field in fields(TrajectoryOptions)})
        t_max = own.t_max or (own.t_end and T_MAX_OVER_T_END * own.t_end)
        own = replace(own, t_max=t_max, behaviour=True, lyapunov="auto", times=(), quasi_extinction=None)
        self._model, self._options, self._trajectory = model, options, Trajectory(model, own, device, probe)
        self._box = box_of(model, ranges_of(model, options), REACH)
        self._starts = samples_in(self._box, options.starts).T

    def variables(self) -> tuple[Variable, ...]:
        def real(name: str, dims: tuple[str, ...], description: str) -> Variable:
            return Variable(name, dims, "float64", np.nan, description)

        count = self._options.starts
        starts = f"{count} starts" + " with the conserved totals of the point's own" * bool(
            structure_of(self._model).laws
        )
        verdicts = {0: "not_computed", UNDECIDED: "undecided", EVIDENCE: f"all_{count}_starts_reach_one_equilibrium"}
        verdicts |= {COUNTER_EXAMPLE: "counter_example", OTHER_ATTRACTOR: "no_start_reaches_an_equilibrium"}
        kinds = {kind.value: kind.name.lower() for kind in Behaviour} | {0: "unused"}
        found = [
            Variable("global_stability", (), "int8", 0, f"evidence from {starts}, which is no proof", verdicts),
            real("counter_example", ("state",), "a start that does not reach the equilibrium with the largest basin"),
            Variable("n_attractors", (), "int16", -1, "number of attractors reached"),
            real("undecided_share", (), "share of the starts whose attractor is not known"),
            real("basin_share", ("attractor",), "share of the starts that reach the attractor"),
            Variable("attractor_behaviour", ("attractor",), "int8", 0, "kind of attractor", kinds),
            real("attractor_period", ("attractor",), "period of the attractor, if it is a cycle"),
            real("attractor_start", ("attractor", "state"), "a start that reaches the attractor"),
            *(
                real(f"attractor_{k}", ("attractor", "state"), f"{v} state on the attractor")
                for k, v in _RANGES.items()
            ),
        ]
        for dim, suffix in [("state", ""), ("output", "_output")][: 1 + bool(self._model.outputs)]:
            for key in ("minimum", "maximum"):
                found.append(real(f"overall_{key}{suffix}", (dim,), f"{_RANGES[key]} long-run {dim} of all starts"))
        return tuple(found)

    def labels(self) -> Mapping[str, np.ndarray]:
        labels = {"state": self._model.states, "output": tuple(self._model.outputs)}
        return {dim: np.array(v) for dim, v in labels.items() if v} | {"attractor": np.arange(self._options.attractors)}

    def settings(self) -> Mapping[str, Any]:
        ranges = [
            f"{state}={s.low!r}:{s.high!r}{':log' * s.log}"
            for state, s in zip(self._model.states, self._box, strict=True)
        ]
        own = {"starts": self._options.starts, "attractors": self._options.attractors}
        shared = {key: getattr(self._options, key) for key in self._trajectory.settings() if key != "times"}
        return {**shared, **own, "state_range": ranges}

    def seconds_per_point(self) -> float:
        return 5 * self._options.starts * self._trajectory.seconds_per_point()

    def compute(self, points: Points, earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        count, step = len(points.parameters), max(MEMBERS_AT_ONCE // self._options.starts, 1)
        parts = []
        for part in (slice(first, first + step) for first in range(0, count, step)):
            some = Points(points.parameters[part], points.initial[part])
            parts.append(self._survey(some.parameters, self._starts_for(some, earlier, part)))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _starts_for(self, points: Points, earlier: Mapping[str, np.ndarray], part: slice) -> np.ndarray:
        """The sample, and a start beside each stable equilibrium, whose basin may be too small for the sample.

        All have the conserved totals, the counters and the clocks of the point's own start.
        """
        model, starts = self._model, np.broadcast_to(self._starts, (len(points.initial), *self._starts.shape))
        if "equilibrium" in earlier:
            stable = np.where((earlier["stable"][part] == STABLE)[..., None], earlier["equilibrium"][part], np.nan)
            inward = np.median(self._starts, axis=0) - stable
            nudge = NUDGE * np.where(stable == 0, inward, np.sign(inward) * np.minimum(abs(stable), abs(inward)))
            starts = np.concatenate([starts, stable + nudge], axis=1)
        starts = np.where(passive_states(model), points.initial[:, None], starts).transpose(2, 0, 1)
        weights = law_weights(model, points.parameters.T)
        return onto_level_set(starts, weights, points.initial.T, model.limits).transpose(1, 2, 0)

    def _survey(self, parameters: np.ndarray, starts: np.ndarray) -> dict[str, np.ndarray]:
        used, n, sampled = np.asarray(np.isfinite(starts).all(axis=2)), starts.shape[2], self._options.starts
        long_run = self._trajectory.solve(Points(parameters[np.nonzero(used)[0]], starts[used])).long_run
        assert long_run is not None

        def spread(values: np.ndarray, fill: float) -> np.ndarray:
            table = np.full((*used.shape, *values.shape[:-1]), fill, values.dtype)
            table[used] = values.T
            return table

        behaviour, period = spread(long_run.behaviour, Behaviour.NOT_COMPUTED), spread(long_run.period, np.nan)
        ranges = {key: spread(getattr(long_run, key), np.nan) for key in _RANGES}
        aperiodic = np.isin(behaviour, (Behaviour.CHAOS, Behaviour.QUASI_PERIODIC, Behaviour.HETEROCLINIC))
        low, high = ranges["minimum"][..., :n], ranges["maximum"][..., :n]
        room = self._options.attractors
        labels = group(Endings(behaviour, behaviour > Behaviour.UNDECIDED, aperiodic, period, low, high), room)

        member = labels[:, None] == np.arange(room)[:, None]  # (point, attractor, start)
        drawn = np.maximum(used[:, :sampled].sum(axis=1), 1)  # a sample may find no place on the level set
        shares = np.where(member.any(axis=2), member[..., :sampled].sum(axis=2) / drawn[:, None], np.nan)
        order = np.argsort(-shares, axis=1, kind="stable")
        shares, leaders = np.take_along_axis(shares, order, 1), np.take_along_axis(member.argmax(axis=2), order, 1)
        exists, point = np.asarray(np.isfinite(shares)), np.arange(len(starts))

        def of_attractors(values: np.ndarray, fill: float = np.nan) -> np.ndarray:
            return np.where(
                exists.reshape(exists.shape + (1,) * (values.ndim - 2)), values[point[:, None], leaders], fill
            )

        kinds, examples = of_attractors(behaviour, 0), of_attractors(starts)
        found, unknown = exists.sum(axis=1), 1 - (labels[:, :sampled] >= 0).sum(axis=1) / drawn
        steady = kinds == Behaviour.EQUILIBRIUM
        refuted, elsewhere = (found > 1) & steady.any(axis=1), (steady.argmax(axis=1) == 0).astype(int)
        verdict = np.select(
            [refuted, unknown > 0, steady[:, 0]], [COUNTER_EXAMPLE, UNDECIDED, EVIDENCE], OTHER_ATTRACTOR
        )
        results = {
            "status": np.where((labels == room).any(axis=1), Status.TOO_MANY_ATTRACTORS, Status.OK),
            "global_stability": verdict,
            "counter_example": np.where(refuted[:, None], examples[point, elsewhere], np.nan),
            "n_attractors": found,
            "undecided_share": unknown,
            "basin_share": shares,
            "attractor_behaviour": kinds,
            "attractor_period": of_attractors(period),
            "attractor_start": examples,
            **{f"attractor_{key}": of_attractors(values[..., :n]) for key, values in ranges.items()},
        }
        # One start that runs away, collapses or stays undecided leaves the bounds open.
        for key, extreme, neutral in (("minimum", np.min, np.inf), ("maximum", np.max, -np.inf)):
            values = extreme(np.where(np.expand_dims(used, 2), ranges[key], neutral), axis=1)
            results[f"overall_{key}"], results[f"overall_{key}_output"] = values[:, :n], values[:, n:]
        return results
