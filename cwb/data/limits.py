"""Sizes past which a request is refused before anything is allocated."""

import math
from collections.abc import Sequence

MAX_FILE_BYTES = 4 * 10**9
MAX_GRID_CELLS = 2**24
MAX_MEMORY_BYTES = 16 * 10**9
MAX_BINS = 10**6

# A solve holds about ten float32 arrays as large as all the responses together.
_BYTES_PER_STORED_VALUE = 40


def check_file_size(size: int, what: str) -> None:
    """Refuse a file, or its unpacked contents, of more than `MAX_FILE_BYTES`."""
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"{what} is {size / 1e9:,.1f} GB, over the limit of {MAX_FILE_BYTES / 1e9:g} GB. "
            "Save only the rows and columns that you need, or count the rows into a histogram "
            "and pass the counts as weight= (--weight)."
        )


def check_grid(shape: Sequence[int], groups: int) -> None:
    """Refuse a grid with too many cells, or too many densities on it."""
    cells = math.prod(int(points) for points in shape)
    spelt = " x ".join(str(points) for points in shape)
    if cells > MAX_GRID_CELLS:
        raise ValueError(
            f"A grid of {spelt} has {cells:,} cells, over the limit of {MAX_GRID_CELLS:,}. "
            "Use fewer response columns, a coarser grid=, or Gaussians."
        )
    check_memory(groups, cells, f"a grid of {spelt}", "a coarser grid=")


def check_memory(groups: int, values: int, support: str, remedy: str) -> None:
    """Refuse `groups` responses of `values` numbers each if a fit would not fit in memory."""
    estimate = groups * values * _BYTES_PER_STORED_VALUE
    if estimate > MAX_MEMORY_BYTES:
        raise ValueError(
            f"Fitting {groups:,} groups on {support} needs about {estimate / 1e9:,.1f} GB of "
            f"memory, over the limit of {MAX_MEMORY_BYTES / 1e9:g} GB. Make fewer groups with "
            f"bins= (--bins) or period= (--period), or pass {remedy}."
        )
