"""What became of a sweep's points: progress, failures by cause, and the share of each regime."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..models.results import regime
from .contents import Contents, Source, contents_of
from .metadata import flags_of

INFERRED = "inferred"  # a meaning of `status`
_OK = 1
_ROWS_SHOWN = 12
_NO_VERDICTS = ("status", "method")
_TALLIED = ("status", "regime", "stable", "hurwitz")


@dataclass(frozen=True)
class Summary:
    """Counts of points. Summaries of different points add up, and `Summary()` is that of none."""

    points: int = 0
    computed: int = 0
    failures: Mapping[str, int] = field(default_factory=dict)
    regimes: Mapping[str, int] = field(default_factory=dict)
    disagreements: int = 0  # points with an equilibrium on which eigenvalues and Routh-Hurwitz give opposite verdicts
    inferred: int = 0  # of the computed points, those that an adaptive map gave the regime of their neighbours
    verdicts: Mapping[str, Mapping[str, int]] = field(default_factory=dict)  # of `behaviour` and its like

    @classmethod
    def of_block(
        cls, values: Mapping[str, np.ndarray], flags: Mapping[str, Mapping[int, str]], states: Sequence[str]
    ) -> "Summary":
        """`values` has one row a point. `flags` names the codes of the variables that have one code a point."""
        status, causes = np.asarray(values["status"]), flags["status"]
        counts = regime.tally(status)
        failures = {causes.get(code, f"status_{code}"): count for code, count in counts.items() if code > _OK}
        inferred = failures.pop(INFERRED, 0)
        regimes: Counter[str] = Counter()
        if "regime" in values:
            for code, count in regime.tally(np.asarray(values["regime"])[status != 0]).items():
                regimes[regime.words(code, states)] += count
        disagreements = 0
        if "stable" in values and "hurwitz" in values:
            stable, hurwitz = np.asarray(values["stable"]), np.asarray(values["hurwitz"])
            opposite = (stable ^ hurwitz) == 1  # among 1, 0 and -1, only 1 and 0
            if opposite.any():
                disagreements = int((opposite.reshape(len(status), -1).any(axis=1) & (status != 0)).sum())
        verdicts = {}
        for name, meanings in flags.items():
            if meanings and name not in _NO_VERDICTS:
                tally = regime.tally(np.asarray(values[name])[status != 0])
                verdicts[name] = {meanings.get(code, str(code)): count for code, count in tally.items()}
        computed = status.size - counts.get(0, 0)
        return cls(status.size, computed, failures, dict(regimes), disagreements, inferred, verdicts)

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            self.points + other.points,
            self.computed + other.computed,
            _added(self.failures, other.failures),
            _added(self.regimes, other.regimes),
            self.disagreements + other.disagreements,
            self.inferred + other.inferred,
            {
                k: _added(self.verdicts.get(k, {}), other.verdicts.get(k, {}))
                for k in {**self.verdicts, **other.verdicts}
            },
        )


def _added(a: Mapping[str, int], b: Mapping[str, int]) -> dict[str, int]:
    return dict((Counter(a) + Counter(b)).most_common())


def largest_first(counts: Mapping[str, int], most: int) -> list[tuple[str, int]]:
    """The largest counts first, in at most so many rows."""
    rows = Counter(counts).most_common()
    if len(rows) > most:
        rest = rows[most - 1 :]
        rows[most - 1 :] = [(f"{len(rest):,} others", sum(count for _, count in rest))]
    return rows


def tables_of(summary: Summary) -> dict[str, Mapping[str, int]]:
    """The counts by their titles, with the codes' meanings as words."""
    coded = {"failures": summary.failures, **summary.verdicts}
    tables = {
        name if "_" in name else name.capitalize(): {words.replace("_", " "): count for words, count in counts.items()}
        for name, counts in coded.items()
    }
    return {"Regimes": summary.regimes, **tables}


def summarize(source: "Source | Contents") -> Summary:
    """The summary of a dataset, or of the store at a path."""
    contents = contents_of(source)
    flags = {name: flags_of(variable.attrs) for name, variable in contents.fields.items() if not variable.dims}
    names, states = [name for name in contents.fields if name in _TALLIED or flags.get(name)], contents.labels("state")

    def of_chunk(number: int) -> Summary:
        return Summary.of_block({name: contents.rows(name, number) for name in names}, flags, states)

    return replace(sum(contents.map(of_chunk), Summary()), points=contents.tiling.n_points)


def percent(count: int, total: int) -> str:
    """A share that reads as 0% or 100% only if it is."""
    share = 100 * count / max(total, 1)
    return "<0.1%" if 0 < share < 0.05 else ">99.9%" if 99.95 <= share < 100 else f"{share:.1f}%"


def describe(summary: Summary) -> str:
    failed = sum(summary.failures.values())
    lines = [f"{summary.computed:,} of {summary.points:,} points computed, {failed:,} failed"]
    if summary.inferred:
        lines[0] += f", {summary.inferred:,} inferred ({percent(summary.inferred, summary.computed)})"
    if summary.computed < summary.points:
        missing = summary.points - summary.computed
        lines[0] += f", {missing:,} missing ({percent(missing, summary.points)})"
    for title, counts in tables_of(summary).items():
        if rows := largest_first(counts, _ROWS_SHOWN):
            width, digits = max(len(words) for words, _ in rows), len(f"{summary.computed:,}")
            lines.append(f"{title}:")
            lines += [f"  {w:<{width}}  {n:>{digits},}  {percent(n, summary.computed):>6}" for w, n in rows]
    if summary.verdicts.get("behaviour", {}).get("undecided"):
        lines.append("Give --t-max to follow the undecided trajectories further.")
    if summary.disagreements:
        lines.append(f"Eigenvalues and Routh-Hurwitz disagree at {summary.disagreements:,} points.")
    return "\n".join(lines)
