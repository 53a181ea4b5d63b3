"""Which results an extended sweep takes from its store, and which it computes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..analyses.analysis import Analysis, Points
from ..kernels.status import Status
from ..storage.extension import StoredResults
from ..storage.metadata import flags_of

# The analyses whose results depend on the equilibria if these are there, besides those that name them in `needs`.
_READS_EQUILIBRIA = ("trajectory",)
_COMPLETE = "complete"  # which several analyses share: it is 1 only if it is for each of them
# A longer run may settle these, or show that what looked aperiodic was a transient.
_MAY_CHANGE = ("undecided", "chaos", "quasi_periodic")


def _inputs(name: str, analysis: Analysis) -> tuple[str, ...]:
    return (*getattr(analysis, "needs", ()), *["stability"] * (name in _READS_EQUILIBRIA))


@dataclass(frozen=True)
class Extension:
    stored: StoredResults
    variables: frozenset[str]  # of the extended store

    def compute(
        self, analyses: Mapping[str, Analysis], points: Points, block: tuple[slice, ...]
    ) -> tuple[dict[str, np.ndarray], int]:
        """A block's results, one row a point, and the number of points at which nothing had to be computed."""
        results = dict(self.stored.at(block))
        wanted = self._wanted(analyses, results)
        # Where a new analysis follows the stored ones, a stored failure is still the point's first.
        stands = ~np.any([wanted[name] for name in self._up_to_last_stored(analyses)], axis=0)
        status = np.where(stands, results["status"], Status.OK).astype(np.int8)
        unproved = (results["status"] != Status.NOT_COMPUTED) & (results.get(_COMPLETE, 1) == 0)
        earlier: list[str] = []
        for name, analysis in analyses.items():
            if (rows := np.flatnonzero(wanted[name])).size:
                known = {key: results[key][rows] for key in earlier if key in results}
                known |= {"status": status[rows]} if earlier else {}
                found = analysis.compute(Points(*(table[rows] for table in points)), known)
                status[rows] = np.where(status[rows] == Status.OK, found["status"], status[rows])
                for key, values in found.items():
                    table = results.setdefault(key, np.zeros((len(status), *values.shape[1:]), values.dtype))
                    table[(rows, *map(slice, values.shape[1:]))] = values
                earlier += found
            earlier += (variable.name for variable in analysis.variables())
        if _COMPLETE in results:
            results[_COMPLETE][unproved] = 0
        return results | {"status": status}, int(np.count_nonzero(~np.any(list(wanted.values()), axis=0)))

    def _up_to_last_stored(self, analyses: Mapping[str, Analysis]) -> list[str]:
        names = list(analyses)
        return names[: max(map(names.index, self.stored.store.record["analyses"])) + 1]

    def _wanted(self, analyses: Mapping[str, Analysis], old: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """For each analysis, the points at which it runs."""
        settings, absent = self.stored.store.record["analyses"], old["status"] == Status.NOT_COMPUTED
        lacking = {name: {v.name for v in analysis.variables()} - old.keys() for name, analysis in analyses.items()}
        wanted = {}
        for name, analysis in analyses.items():
            is_new = any(other not in settings for other in (name, *_inputs(name, analysis)) if other in analyses)
            wanted[name] = absent | (is_new or bool(lacking[name] & self.variables))
            if not is_new and analysis.settings().get("t_max") != settings[name].get("t_max"):
                wanted[name] |= self._unsettled(name, settings[name], old)
        # `status` does not say which analysis failed, so at a failed point all are run if one of the stored is.
        redone = np.any([wanted[name] for name in self._up_to_last_stored(analyses)], axis=0)
        failed = (old["status"] != Status.OK) & redone
        for name, analysis in reversed(list(analyses.items())):
            wanted[name] |= failed
            for other in _inputs(name, analysis):
                if lacking.get(other):  # what was left out of the store is computed again for those who read it
                    wanted[other] |= wanted[name]
        return wanted

    def _unsettled(self, name: str, settings: Mapping[str, object], old: Mapping[str, np.ndarray]) -> np.ndarray | bool:
        """The points whose results a longer t_max may change."""
        if name == "basins" and "undecided_share" in old and "attractor_behaviour" in old:
            return (old["undecided_share"] != 0) | self._may_change("attractor_behaviour", old).any(axis=1)
        if name == "trajectory" and "behaviour" in old and settings.get("lyapunov") == "auto":
            return self._may_change("behaviour", old)
        return True

    def _may_change(self, variable: str, old: Mapping[str, np.ndarray]) -> np.ndarray:
        flags = flags_of(self.stored.store.arrays[variable].attrs)
        return np.isin(old[variable], [code for code, words in flags.items() if words in _MAY_CHANGE])
