"""Extending a store: the larger sweep is computed as a store of its own inside it, and then takes its place.

One write, that of the root document, decides between the two. Until then the old results are untouched. From then on
the root names the extension, which readers open in its stead, and whose files any later run moves into place.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from . import presence
from .arrays import index_of
from .differences import places_in
from .folders import Folder
from .metadata import EXTENSION, MOVING_KEY, ROOT, as_file, root_document
from .schema import Grid, Layout
from .store import Store, members_in

_SAME_VALUE = 1e-12  # relative: 0 and 1e-17 may stand at one place on an axis, but need not have the same equilibria


def _digest(old: Store, new: Store) -> str:
    return old.identity[:8] + new.identity[:8]


def extension_folder(old: Store, wanted: Store) -> Folder:
    """The same for every run of one extension, so that it resumes and can be shared in parts."""
    return wanted.folder.child(EXTENSION + _digest(old, wanted))


def check_nothing_is_lost(old: Store, wanted: Store) -> None:
    """The user's own variables and files stay as they are, and so must fit the extended store."""
    changed = {dim for dim in old.arrays["status"].dims if _extent(old, dim) != _extent(wanted, dim)}
    for name in old.added:
        if changed & set(old.members[name].get("dimension_names") or ()):
            raise InputError(
                f"{old.folder.name} has a variable of yours, {name}, which has no values for the new points. "
                "Save it elsewhere and remove it from the store, or choose another path."
            )
    for name in (wanted.arrays.keys() & set(old.folder.names())) - (old.members.keys() - old.added):
        raise InputError(f"{old.folder.name}/{name} is not part of the sweep, and is in the way. Move it elsewhere.")


def _extent(store: Store, dim: str) -> object:
    points = store.record["points"]
    return points["axes"][dim] if "axes" in points else points["size"]


def put_in_place(old: Store, extension: Store) -> None:
    """Replace a store with its finished extension, unless another run has done so."""
    folder = old.folder
    with presence.alone_in(folder):
        now = Store.find(folder)
        if now is None or now.identity not in (old.identity, extension.identity):
            raise OSError(f"{folder.name} was removed or overwritten during the run")
        if now.identity == old.identity:
            if presence.live_runs(folder):
                raise OSError(f"another run is writing to {folder.name}, so the extension cannot take its place yet")
            check_nothing_is_lost(now, extension)
            # With no members, so that other readers see no array rather than files of both sweeps.
            folder.write({ROOT: as_file(root_document({**now.attrs, MOVING_KEY: _digest(old, extension)}, {}))})
            now = Store.find(folder)
        if now is not None and now.folder != folder:
            finish_move(folder, now)


def finish_move(folder: Folder, extension: Store) -> Store:
    """Every step may be taken again, since the extension stays whole until the new root is written."""
    attrs = json.loads(folder.read(ROOT) or b"")["attributes"]
    if MOVING_KEY not in attrs:  # a run that no lock keeps out was quicker
        return Store.find(folder) or extension
    child = EXTENSION + attrs.pop(MOVING_KEY)
    folder.make_folders(extension.arrays)
    for name in extension.arrays:
        files = {file for file in extension.folder.names(name) if not file.startswith(".")}
        folder.copy_from(child, [f"{name}/{file}" for file in sorted(files)])
        with suppress(OSError):  # they lie beyond the last chunk, where nobody looks
            folder.remove(f"{name}/{file}" for file in set(folder.names(name)) - files if index_of(file) is not None)
    added = {name: member for name, member in members_in(folder).items() if name not in extension.members}
    document = root_document({**attrs, **extension.attrs}, {**extension.members, **added})
    folder.write({ROOT: as_file(document)})
    clear_extensions(store := Store(folder, document))
    presence.clear_leftovers(folder, list(extension.arrays))
    return store


def clear_extensions(store: Store) -> None:
    """Remove the extensions of sweeps that the store held before. None of them can be finished any more."""
    folder = store.folder
    home, _, prefix = EXTENSION.partition("/")
    with suppress(OSError):
        for name in folder.names(home):
            if name.startswith(prefix) and not name.startswith(prefix + store.identity[:8]):
                folder.remove_folder(f"{home}/{name}")


@dataclass(frozen=True)
class StoredResults:
    """A store's results, looked up by the points of a larger sweep."""

    store: Store
    whole: frozenset[int]
    places: tuple[np.ndarray, ...] | None  # on the store's axes, of each value of the new ones; None for a list

    @classmethod
    def under(cls, store: Store, layout: Layout) -> "StoredResults":
        places = None
        if isinstance(layout.points, Grid):
            places = tuple(_reusable(store, name, values) for name, values in layout.points.axes.items())
        return cls(store, frozenset(store.survey()[0]), places)

    def at(self, block: tuple[slice, ...]) -> Mapping[str, np.ndarray]:
        """Every variable, one row for each point of a block of the larger sweep. `status` is 0 where there is none."""
        store, tiling = self.store, self.store.tiling
        if self.places is None:
            rows = np.arange(block[0].start, block[0].stop)
            sides = [np.where(rows < tiling.n_points, rows, -1)]
        else:
            sides = [places[part] for places, part in zip(self.places, block, strict=True)]
        shape = tuple(map(len, sides))
        arrays = [store.arrays[name] for name in store.result_names]
        results = {a.name: np.full(shape + a.shape[len(shape) :], a.fill, a.dtype) for a in arrays}
        touched = [np.unique(side[side >= 0] // size) for side, size in zip(sides, tiling.chunks, strict=True)]
        for choice in np.ndindex(*map(len, touched)):
            index = [int(chunks[k]) for chunks, k in zip(touched, choice, strict=True)]
            if (number := tiling.number(index)) in self.whole:
                here = [np.flatnonzero(side // c == i) for side, c, i in zip(sides, tiling.chunks, index, strict=True)]
                there = [side[rows] % size for side, rows, size in zip(sides, here, tiling.chunks, strict=True)]
                for array in (array for array in arrays if not array.is_empty):
                    results[array.name][np.ix_(*here)] = store.block(array, number)[np.ix_(*there)]
        if (now := store.now()) is None or now.identity != store.identity:  # then what was read may be another sweep's
            raise OSError("the store was overwritten or extended during the run")
        count = int(np.prod(shape))
        return {name: values.reshape(count, *values.shape[len(shape) :]) for name, values in results.items()}


def _reusable(store: Store, name: str, values: np.ndarray) -> np.ndarray:
    if (axis := store.index_values(array := store.arrays[name])) is None:
        raise store.damaged(array.key())
    places = places_in(axis, values)
    return np.where(np.isclose(axis[places], values, _SAME_VALUE, 0), places, -1)
