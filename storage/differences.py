"""Why a store cannot be resumed: each difference between its sweep and the one asked for, in words."""

from collections.abc import Iterator, Mapping
from math import ceil
from typing import Any

import numpy as np

from .metadata import ANNOTATIONS, FORMAT_KEY
from .schema import Grid, Layout, PointList
from .store import Store

# The name and the text of a model may change while its equations stay. The rest is compared apart.
_NOT_COMPARED = {
    FORMAT_KEY,
    "model",
    "model_text",
    "provenance",
    "points",
    "results",
    "equations",
    "adaptive",
    ANNOTATIONS,
}
_AXIS_RTOL = 1e-15  # two processors may round the powers of a logarithmic axis differently
_SAME_PLACE = 1e-9  # of an axis's step
_SHOWN = 8


def differences(stored: Store, wanted: Store, layout: Layout, extending: bool = False) -> list[str]:
    """When `extending`, more points, more analyses, more variables and a longer t_max make no difference."""
    old, new = stored.record, wanted.record
    if old.get("equations") != new.get("equations"):
        if old.get("model") != new.get("model"):
            return [f"the model is {old.get('model')} in the store and {new.get('model')} now"]
        return [f"the equations, outputs, bounds, pulses or data of the model {new.get('model')} have changed"]
    found = list(_of_points(stored, wanted, layout, extending))
    if extending:
        found += (f"the table lacks the column {name}" for name in stored.annotations if name not in wanted.annotations)
    varied = {*stored.varied, *wanted.varied}
    for key in sorted(new.keys() - _NOT_COMPARED):
        before, now = old.get(key), new[key]
        if key == "fixed":
            before, now = ({k: v for k, v in (side or {}).items() if k not in varied} for side in (before, now))
        elif key == "analyses" and extending:
            now = {name: _not_longer(old[key][name], settings) for name, settings in now.items() if name in old[key]}
        found += _of_values("" if key in ("fixed", "analyses") else key, before, now)
    if old.get("adaptive") != new.get("adaptive"):
        found.append(_contrast("the map", *("adaptive" if side.get("adaptive") else "full" for side in (old, new))))
    elif new.get("adaptive") and extending:
        found.append("the map is adaptive, and what it infers depends on its whole grid")
    elif new.get("adaptive") and not found and stored.tiling != wanted.tiling:  # they decide which points are inferred
        found.append(_contrast("the shape of an adaptive map's chunks", stored.tiling.chunks, wanted.tiling.chunks))
    return found or list(_of_variables(stored, wanted, layout, extending))


def in_one_line(found: list[str]) -> str:
    more = [f"and {len(found) - _SHOWN} more"] if len(found) > _SHOWN else []
    return "; ".join(found[:_SHOWN] + more)


def places_in(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where each value stands on an axis, or -1. Two ranges may round the value that they share differently."""
    distinct, first = np.unique(axis, return_index=True)
    above = np.searchsorted(distinct, values).clip(max=len(distinct) - 1)
    below = (above - 1).clip(min=0)
    nearest = np.where(abs(distinct[below] - values) < abs(distinct[above] - values), below, above)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    step = np.minimum(gaps[:-1], gaps[1:]) if len(distinct) > 1 else abs(distinct)
    return np.where(abs(distinct[nearest] - values) <= _SAME_PLACE * step[nearest], first[nearest], -1)


def _not_longer(before: Mapping[str, Any], now: Mapping[str, Any]) -> Mapping[str, Any]:
    is_longer = (now.get("t_max") or 0) > (before.get("t_max") or 0)
    return {**now, "t_max": before.get("t_max")} if is_longer else now


def _contrast(subject: str, before: Any, now: Any) -> str:
    before, now = ("not set" if value is None else _shortened(str(value)) for value in (before, now))
    return f"{subject} is {before} in the store and {now} now"


def _shortened(text: str, width: int = 120) -> str:
    return text if len(text) <= width else f"{text[: width // 2]} ... {text[-width // 2 :]}"


def _of_values(subject: str, before: Any, now: Any) -> Iterator[str]:
    if isinstance(before, Mapping) and isinstance(now, Mapping):
        for key in {**before, **now}:
            yield from _of_values(f"{subject} {key}".strip(), before.get(key), now.get(key))
    elif isinstance(before, Mapping) or isinstance(now, Mapping):
        yield f"{subject} is {'not ' * (before is None)}in the store and is {'not ' * (now is None)}asked for now"
    elif before != now and repr(before) != repr(now):  # NaN differs from itself
        yield _contrast(subject, before, now)


def _of_points(stored: Store, wanted: Store, layout: Layout, extending: bool) -> Iterator[str]:
    old, new = stored.record["points"], wanted.record["points"]
    if stored.varied != wanted.varied or old.keys() != new.keys():
        kinds = (
            f"a {'grid' if 'axes' in s.record['points'] else 'list'} of {', '.join(s.varied) or 'one point'}"
            for s in (stored, wanted)
        )
        yield _contrast("the set of points", *kinds)
    elif isinstance(layout.points, Grid):
        for name, values in layout.points.axes.items():
            if old["axes"][name] != new["axes"][name]:
                before = stored.index_values(stored.arrays[name])
                if extending and before is not None:
                    yield from _lost_values(name, before, values)
                else:
                    yield from _of_axis(name, old["axes"][name], before, values)
    elif old != new and not (extending and _begins_with(layout.points, stored)):
        yield _contrast("the sample or table", *(f"{side['size']} points ({side['identity']})" for side in (old, new)))


def _lost_values(name: str, before: np.ndarray, now: np.ndarray) -> Iterator[str]:
    if not (lost := before[places_in(now, before) < 0]).size:
        return
    text = f"the axis {name} now lacks {len(lost):,} of the store's {len(before):,} values, such as {lost[0]:.10g}"
    for scale, back, suffix in [(np.asarray, float, ""), (np.log, np.exp, ":log")][: 1 + (min(*before, *now) > 0)]:
        old, new = np.sort(scale(before)), scale(now)
        if len(old) > 1 and (step := (old[-1] - old[0]) / (len(old) - 1)) and np.allclose(np.diff(old), step, 1e-6, 0):
            below, above = (max(ceil(gap / step - 1e-6), 0) for gap in (old[0] - new.min(), new.max() - old[-1]))
            low, high = back(old[0] - below * step), back(old[-1] + above * step)
            text += f" (the range {low:.15g}:{high:.15g}:{len(old) + below + above}{suffix} has them all)"
            break
    yield text


def _begins_with(points: PointList, stored: Store) -> bool:
    """Whether the store's computed points are the first rows of a longer table or sample."""
    if points.size < stored.tiling.n_points:
        return False
    for number in stored.survey()[0]:
        [part] = stored.tiling.slices(number)
        rows = points.rows(part.start, part.stop)
        if not all(np.array_equal(stored.block(column, number), rows[column.name]) for column in stored.columns):
            return False
    return True


def _of_axis(name: str, axis: Mapping[str, Any], before: np.ndarray | None, now: np.ndarray) -> Iterator[str]:
    if before is None or len(before) != len(now) or not np.allclose(before[[0, -1]], now[[0, -1]], _AXIS_RTOL, 0):
        spans = (axis["size"], axis["first"], axis["last"]), (len(now), now[0], now[-1])
        yield _contrast(f"the axis {name}", *(f"{size} values from {first} to {last}" for size, first, last in spans))
    elif (unequal := np.flatnonzero(~np.isclose(before, now, _AXIS_RTOL, 0))).size:
        yield _contrast(f"value {unequal[0] + 1} of the axis {name}", before[unequal[0]], now[unequal[0]])


def _of_variables(stored: Store, wanted: Store, layout: Layout, extending: bool) -> Iterator[str]:
    for name in dict.fromkeys([*stored.result_names, *wanted.result_names, *layout.labels]):
        before, now = stored.arrays.get(name), wanted.arrays.get(name)
        own = slice(0 if name in layout.labels else len(stored.tiling.shape), None)
        if extending and name not in stored.result_names and (before is None or name not in layout.labels):
            continue
        if before is None or now is None:
            yield _contrast(f"the variable {name}", *("kept" if array else "left out" for array in (before, now)))
        elif (before.dims, before.shape[own], before.dtype) != (now.dims, now.shape[own], now.dtype):
            yield _contrast(f"the variable {name}", *(f"{a.dtype} of shape {a.shape}" for a in (before, now)))
        elif name in layout.labels:
            values, labels = stored.index_values(before), np.asarray(layout.labels[name]).tolist()
            if values is not None and values.tolist() != labels:
                yield _contrast(f"the coordinate {name}", values.tolist(), labels)
