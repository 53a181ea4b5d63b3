"""How a sweep is cut into chunks. The cut never depends on the workers, so any number of them can resume it."""

from math import ceil, prod

CHUNK_SECONDS = 1.0  # of work: long beside the cost of a task, short beside a user's patience
LONG_CHUNK_SECONDS = 10.0  # beyond this, sharing the work and saving progress matter more than a full batch
FEWEST_CHUNKS = 16  # so that workers finish together
SMALL_CHUNK, USUAL_CHUNK = 4096, 32768  # points: kernels pad smaller batches, and larger ones only take memory
WIDE_CHUNK = 131072  # points: a GPU has tens of thousands of lanes to fill
GPU_CORES = 30  # a guess at the cores that a GPU is worth
MAX_FILES = 9000  # for a cluster's file system
MAX_CHUNK_BYTES = 256 * 2**20


def _filled(sides: tuple[int, ...], points: int) -> tuple[int, ...]:
    block = []
    for length in reversed(sides):
        block.append(min(length, points))
        points = max(points // length, 1)
    return tuple(reversed(block))


def block_shape(shape: tuple[int, ...], points: int) -> tuple[int, ...]:
    """A block of at most `points` points. It takes whole rows, or even shares of them where that saves chunks."""
    blocks = [_filled((*shape[:-1], ceil(shape[-1] / shares)), points) for shares in (1, 2, 3, 4)]
    return min(blocks, key=lambda block: chunk_count(shape, block))


def chunk_count(shape: tuple[int, ...], block: tuple[int, ...]) -> int:
    return prod(-(-length // side) for length, side in zip(shape, block, strict=True))


def power_of_two(size: float) -> int:
    return 1 << ceil(size).bit_length() - 1


def choose_block(
    shape: tuple[int, ...], seconds_per_point: float, point_bytes: int, arrays: int, wide: bool = False
) -> tuple[int, ...]:
    most = max(MAX_CHUNK_BYTES // point_bytes, 1)
    wanted = min(CHUNK_SECONDS / seconds_per_point, prod(shape) / FEWEST_CHUNKS, USUAL_CHUNK)
    small = power_of_two(min(LONG_CHUNK_SECONDS / seconds_per_point, SMALL_CHUNK))
    filling = power_of_two(min(GPU_CORES * LONG_CHUNK_SECONDS / seconds_per_point, WIDE_CHUNK))
    points = min(max(power_of_two(wanted), filling if wide else small), most)
    while points < most and chunk_count(shape, block_shape(shape, points)) * arrays > MAX_FILES:
        points = min(points + small * ceil(points / (8 * small)), most)  # about an eighth more, in whole batches
    return block_shape(shape, points)
