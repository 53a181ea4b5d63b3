"""Opening a store for a run: create it, resume it, overwrite it or refuse.

Every step can be cut short and taken again. The root document comes first and decides whose store this is; whatever
else is missing, any later run of the same sweep supplies.
"""

import json
import os
import secrets
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..models.results import regime
from . import presence
from .arrays import TEXT, Array, is_intact
from .differences import differences, in_one_line
from .extension import clear_extensions, finish_move
from .folders import PARTIAL, REQUESTS_AT_ONCE, Folder, LocalFolder, Location, folder_at
from .metadata import (
    ATTRIBUTES_COPY,
    BLANK_CHUNKS,
    REGIME_TABLE,
    REPLACING_KEY,
    ROOT,
    annotations_of,
    arrays_of,
    as_file,
    as_text,
    attributes_of,
    flags_of,
    root_document,
)
from .schema import Grid, Layout, PointList
from .space import check_chunk
from .store import Store, reaching
from .writer import Writer

_NUMERICAL = ("ecosweep", "jax", "jaxlib", "diffrax")  # the packages whose versions can change a result


@dataclass(frozen=True)
class Run:
    """One run's share of a store. A resumed store keeps the chunks it was made with, whatever the layout says."""

    writer: Writer
    share: range
    done: frozenset[int]

    @property
    def n_chunks(self) -> int:
        return self.writer.store.tiling.n_chunks

    @property
    def n_missing_chunks(self) -> int:
        return len(self.share) - len(self.done)

    @property
    def n_missing_points(self) -> int:
        tiling = self.writer.store.tiling
        return tiling.points_in(self.share) - tiling.points_in(list(self.done))

    def missing(self) -> Iterator[int]:
        return (number for number in self.share if number not in self.done)

    def finish(self) -> bool:
        """Whether the whole store is computed. If so, it gets its table of regimes and its list of blank chunks."""
        store = self.writer.store
        if len(store.listed(store.arrays["status"])) < self.n_chunks or len(store.survey()[0]) < self.n_chunks:
            return False
        with presence.alone_in(store.folder):
            now = Store.find(store.folder)
            if now is None or now.identity != store.identity:
                return False
            if "regime" in now.result_names and REGIME_TABLE not in now.arrays["regime"].attrs:
                _write_regime_table(now, self.writer.states)
            if not store.folder.exists(BLANK_CHUNKS):
                with suppress(OSError):  # a store of an earlier release may be finished and read-only
                    store.folder.write({BLANK_CHUNKS: json.dumps(_blank_chunks(now)).encode()})
            clear_extensions(now)
            # If even this run's own lock does not show, the disk has none, and the files may be those of a live run.
            if not isinstance(store.folder, LocalFolder) or presence.live_runs(store.folder):
                presence.clear_leftovers(store.folder, list(store.arrays))
        return True


@contextmanager
def open_for_run(
    location: Location, layout: Layout, overwrite: bool = False, part: tuple[int, int] | None = None
) -> Iterator[Run]:
    """`part` is (i, n), counted from 1: the run takes every n-th chunk, starting with the i-th."""
    which, parts = part or (1, 1)
    if not 1 <= which <= parts:
        raise InputError(f"--part {which}/{parts} does not exist. Parts are counted from 1, as in --part 3/16.")
    if overwrite and parts > 1:
        raise InputError("With --overwrite each --part would erase the work of the others. Remove the old store first.")
    wanted = planned_store(location, layout)
    folder = wanted.folder
    with ExitStack() as stack:
        with reaching(folder, "write to"):
            find_for_run(folder)  # a refusal must come before anything is made
            folder.make_folders([""])
            with presence.alone_in(folder):
                store = _claim(wanted, layout, overwrite)
                axes = _supply_indexes(store, layout)
                store = _updated(store, wanted) if _is_writable(folder) else store
                if parts == 1 and presence.live_runs(folder):
                    warnings.warn(
                        f"Another run is at work on {folder.name}. That does no harm, "
                        "but both may compute the same points. Use --part to share a sweep.",
                        stacklevel=2,
                    )
                share = range(which - 1, store.tiling.n_chunks, parts)
                marker = stack.enter_context(presence.marked(folder)) if _is_writable(folder) else None
            done, broken = store.survey(share)
            folder.remove(store.arrays["status"].key(store.tiling.index(number)) for number in broken)
            points = layout.points
            rows = points.rows if isinstance(points, PointList) and points.portable else None
            states = tuple(map(str, layout.labels.get("state", ())))
            run = Run(Writer(store, marker, axes, rows, states), share, frozenset(done))
            if marker is None and run.n_missing_chunks:
                raise PermissionError("it is read-only")
            if run.n_missing_chunks:
                warn_of_other_versions(store, wanted)
            if isinstance(points, PointList) and not points.portable:
                _supply_columns(store, points, run.missing())
        yield run


def settled(location: Location, store: Store) -> Store:
    """The store in its own folder, after finishing the move of an extension if a kill has cut that short."""
    if store.folder == (folder := folder_at(location)):
        return store
    with reaching(folder, "write to"), presence.alone_in(folder):
        return finish_move(folder, store)


def check_resumable(location: Location, layout: Layout) -> int:
    """Refuse as `open_for_run` would, but change nothing. Returns the number of points that are computed."""
    wanted = planned_store(location, layout)
    with reaching(wanted.folder, "read"):
        store = find_for_run(wanted.folder)
        if store is None:
            return 0
        _compare(store, wanted, layout)
        return store.tiling.points_in(store.survey()[0])


def planned_store(location: Location, layout: Layout) -> Store:
    arrays = arrays_of(layout).values()
    for array in arrays:
        check_chunk(array)
    return Store(folder_at(location), root_document(attributes_of(layout), {a.name: a.document() for a in arrays}))


def _is_writable(folder: Folder) -> bool:
    return not isinstance(folder, LocalFolder) or os.access(folder.path / "status", os.W_OK)


def find_for_run(folder: Folder) -> Store | None:
    """The store, or None where one may be made."""
    if isinstance(folder, LocalFolder) and folder.path.is_file():
        raise InputError(f"{folder.name} is a file, not an ecosweep store. Choose another path.")
    occupied = any(not name.endswith(PARTIAL) and name != presence.LOCK for name in folder.names())
    store = Store.find(folder)  # after the listing: another run may be making the store, and begins with the root
    if store is None and occupied:
        raise InputError(
            f"{folder.name} is not empty and is not an ecosweep store, so it is left alone, with --overwrite too. "
            "Choose another path."
        )
    return store


def _claim(wanted: Store, layout: Layout, overwrite: bool) -> Store:
    folder = wanted.folder
    old = find_for_run(folder)
    if old is not None and old.folder != folder:
        old = finish_move(folder, old)
    if old is None:
        folder.create(ROOT, as_file(wanted.document))
    elif overwrite:
        _replace(old, wanted)
    store = find_for_run(folder)
    if store is None:
        raise OSError("the store vanished while it was being made")
    _compare(store, wanted, layout)
    return store


def _compare(store: Store, wanted: Store, layout: Layout) -> None:
    found = differences(store, wanted, layout) if store.is_original else ["it is a copy that other software has saved"]
    if not found:
        return
    advice = "Choose another path, or replace the store with --overwrite."
    if store.is_original and not differences(store, wanted, layout, extending=True):
        advice = f"Add --extend to keep its results and compute only what is new. Or {advice[0].lower()}{advice[1:]}"
    raise InputError(f"{store.folder.name} holds another sweep: {in_one_line(found)}. {advice}")


def warn_of_other_versions(store: Store, wanted: Store) -> None:
    old, new = (side.record["provenance"].get("versions", {}) for side in (store, wanted))
    changed = [
        f"{name} {old[name]} (now {new[name]})"
        for name in _NUMERICAL
        if name in old and name in new and old[name] != new[name]
    ]
    if changed:
        warnings.warn(
            f"{store.folder.name} was begun with {', '.join(changed)}, so the rest may be rounded differently.",
            stacklevel=2,
        )


def _replace(old: Store, wanted: Store) -> None:
    """Remove the old arrays, `status` first, and swap the root last. Files that the user put there stay."""
    folder = old.folder
    if presence.live_runs(folder):
        raise InputError(f"Another run is writing to {folder.name}. Stop it or wait for it before you --overwrite.")
    ours = [name for name in dict.fromkeys(["status", *old.members, *old.result_names]) if name.isidentifier()]
    for name in wanted.arrays.keys() & set(folder.names()) - set(ours):
        raise InputError(f"{folder.name}/{name} is not part of the store, and is in the way. Move it elsewhere.")
    folder.remove_folder("status")  # where deleting is forbidden, this refuses with nothing changed
    # A run that no lock shows, as on another machine or in a bucket, can write no further chunk after this.
    folder.write({ROOT: as_file(root_document({**old.attrs, REPLACING_KEY: secrets.token_hex(8)}, old.members))})
    for name in ours:
        folder.remove_folder(name)
    folder.write({ROOT: as_file(wanted.document)})


def _supply_indexes(store: Store, layout: Layout) -> dict[str, np.ndarray]:
    """Write the metadata, axes and labels that are missing or damaged. Returns the axes as the store has them."""
    folder = store.folder
    folder.make_folders(store.arrays)
    files = store.lost_documents()
    axes = dict(layout.points.axes) if isinstance(layout.points, Grid) else {}
    for name, values in {**axes, **layout.labels}.items():
        stored = store.index_values(array := store.arrays[name])
        if stored is None:
            files[array.key()] = array.encode(np.asarray(values))
        elif name in axes:
            axes[name] = stored
    for name, values in annotations_of(layout).items():  # which decide no result, and may have been corrected
        if name in store.annotations:
            array = store.arrays[name]
            is_alike = (array.dtype == TEXT) == (values.dtype.kind not in "iuf")
            if is_alike and folder.read(array.key()) != (data := array.encode(values)):
                files[array.key()] = data
    folder.write(files)
    if len({name.casefold() for name in store.arrays}) < len(store.arrays):
        for name in store.arrays.keys() - set(folder.names()):
            raise InputError(f"{folder.name}: this disk cannot tell {name} from a name in another case. Rename one.")
    return {name: np.asarray(values, float) for name, values in axes.items()}


def _supply_columns(store: Store, points: PointList, numbers: Iterator[int]) -> None:
    for number in numbers:
        lacking = [column for column in store.columns if not is_intact(store.folder.read(column.key([number])))]
        if lacking:
            [part] = store.tiling.slices(number)
            rows = points.rows(part.start, part.stop)
            store.folder.write({c.key([number]): c.encode(np.asarray(rows[c.name])) for c in lacking})


def _updated(store: Store, wanted: Store) -> Store:
    """Put back what xarray has erased from the root, keep a copy of it, and name the codes of this release."""
    folder = store.folder
    if folder.read(ATTRIBUTES_COPY) != (copy := as_file({k: v for k, v in store.attrs.items() if k in wanted.attrs})):
        folder.write({ATTRIBUTES_COPY: copy})
    if json.loads(folder.read(ROOT) or b"{}") != store.document:
        store = Store.find(folder) or store  # a run that no lock keeps out may just have finished it
        folder.write({ROOT: as_file(store.document)})
    changes = {}
    for name in store.result_names:
        old = flags_of(store.arrays[name].attrs)
        if len(flags := flags_of(wanted.arrays[name].attrs) | old) > len(old):
            changes[name] = {"flag_values": list(flags), "flag_meanings": " ".join(flags.values())}
    return _with_attributes(store, changes) if changes else store


def _with_attributes(store: Store, changes: Mapping[str, Mapping[str, object]]) -> Store:
    """Add attributes to arrays, in their own documents and then in the root."""
    arrays = [replace(store.arrays[name], attrs={**store.arrays[name].attrs, **new}) for name, new in changes.items()]
    members = {array.name: array.document() for array in arrays}
    store.folder.write({f"{name}/{ROOT}": as_file(member) for name, member in members.items()})
    store.folder.write({ROOT: as_file(document := root_document(store.attrs, {**store.members, **members}))})
    return Store(store.folder, document)


def _write_regime_table(store: Store, states: tuple[str, ...]) -> None:
    codes: set[int] = set()
    for number in range(store.tiling.n_chunks):
        codes |= regime.tally(store.block(store.arrays["regime"], number)).keys()
    table = as_text({code: regime.words(code, states) for code in sorted(codes)})
    _with_attributes(store, {"regime": {REGIME_TABLE: table}})


def _blank_chunks(store: Store) -> dict[str, list[int]]:
    def of_array(array: Array) -> list[int]:
        blank, sizes = array.encode(array.filled()), store.folder.sizes(array.name)
        indices = map(store.tiling.index, range(store.tiling.n_chunks))
        return [
            number
            for number, index in enumerate(indices)
            if sizes.get(array.file_name(index)) == len(blank) and store.folder.read(array.key(index)) == blank
        ]

    with ThreadPoolExecutor(1 if isinstance(store.folder, LocalFolder) else REQUESTS_AT_ONCE) as pool:
        found = zip(store.chunked, pool.map(of_array, store.chunked), strict=True)
        return {array.name: numbers for array, numbers in found if numbers}
