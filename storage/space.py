"""Whether a planned store fits on its disk."""

import os
import shutil
import warnings
from math import prod

from ..errors import InputError
from .arrays import LARGEST_CHUNK_BYTES, Array
from .folders import LocalFolder, Location, folder_at
from .metadata import arrays_of, sweep_sizes
from .schema import Layout
from .tiling import Tiling

_BEST_COMPRESSION = 25  # a stability map compresses about 10 times
_BEST_ADAPTIVE_COMPRESSION = 200  # what LZ4 reaches on the constant values of inferred points
_SMALLEST_FILE_BYTES = 512


def in_units(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} EB"


def estimate_bytes(layout: Layout) -> int:
    """The size of the values before compression, which the store does not exceed by more than its metadata."""
    return sum(prod(array.shape) * array.itemsize for array in arrays_of(layout).values())


def estimate_files(layout: Layout) -> int:
    arrays = arrays_of(layout).values()
    return 1 + sum(1 + Tiling(array.shape, array.chunks).n_chunks for array in arrays)


def check_chunk(array: Array) -> None:
    size = prod(array.chunks) * array.itemsize
    if size > LARGEST_CHUNK_BYTES:
        raise InputError(
            f"One chunk of {array.name} would take {in_units(size)}, and the limit is "
            f"{in_units(LARGEST_CHUNK_BYTES)}. Lower --chunk-points, or keep fewer values."
        )


def check_fits(location: Location, layout: Layout) -> None:
    """Refuse a store that cannot fit even if it compresses well, and warn of one that may not."""
    for array in arrays_of(layout).values():
        check_chunk(array)
    folder = folder_at(location)
    if not isinstance(folder, LocalFolder):
        return
    size, files = estimate_bytes(layout), estimate_files(layout)
    free = shutil.disk_usage(next(path for path in [folder.path, *folder.path.parents] if os.path.exists(path))).free
    compression = _BEST_ADAPTIVE_COMPRESSION if layout.sweep.get("adaptive") else _BEST_COMPRESSION
    least = max(size // compression, files * _SMALLEST_FILE_BYTES)
    if max(size, least) > free and folder.exists("status"):
        free += folder.size()
    amounts = (
        f"{folder.name}: {prod(sweep_sizes(layout).values()):,} points take {in_units(size)} before compression, "
        f"in {files:,} files, and the disk has {in_units(free)} free."
    )
    if least > free:
        raise InputError(f"{amounts} Use fewer points, fewer variables, larger chunks or a larger disk.")
    if size > free:
        warnings.warn(f"{amounts} If the disk fills up, the run stops and can be resumed.", stacklevel=2)
