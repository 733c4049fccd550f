"""Sizes past which a request is refused before anything is allocated."""

import math
import statistics
from collections.abc import Sequence

from cwb.transport.memory import MAX_VARIABLES

MAX_FILE_BYTES = 4 * 10**9
MAX_GRID_CELLS = 2**24
MAX_MEMORY_BYTES = 16 * 10**9
MAX_BINS = 10**6
# A default grid has at least 8 points an axis, so one more would pass MAX_GRID_CELLS.
MAX_GRID_COLUMNS = 8

WITHOUT_GRID = 'space="samples" (--space samples)'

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
            f"Use {WITHOUT_GRID}, fewer response columns, a coarser grid=, or Gaussians."
        )
    check_memory(groups, cells, f"a grid of {spelt}", f"a coarser grid= or {WITHOUT_GRID}")


def check_grid_columns(columns: int) -> None:
    """Refuse more columns than the coarsest default grid can hold."""
    if columns > MAX_GRID_COLUMNS:
        raise ValueError(
            f"A grid for {columns:,} columns has at least 8^{columns} cells, over the limit of "
            f"{MAX_GRID_CELLS:,}. Use {WITHOUT_GRID}, which needs no grid, or fewer response "
            "columns, or Gaussians."
        )


def check_sample_columns(columns: int) -> None:
    """Refuse more columns than `Samples` take."""
    if columns > MAX_VARIABLES:
        raise ValueError(
            f"{columns:,} columns is over the limit of {MAX_VARIABLES} for samples. Each row must "
            'be one observation. Use fewer columns, or space="gaussians" (--space gaussians).'
        )


def check_padding(sizes: Sequence[int], columns: int) -> None:
    """Refuse samples of these sizes if, padded to the largest, a fit would not fit in memory."""
    largest, median = max(sizes), statistics.median_low(sizes)
    # Each point has a mass too.
    per_row = len(sizes) * (columns + 1) * _BYTES_PER_STORED_VALUE
    if largest * per_row > MAX_MEMORY_BYTES:
        raise ValueError(
            f"Fitting {len(sizes):,} groups as samples needs about {largest * per_row / 1e9:,.1f} "
            f"GB of memory, over the limit of {MAX_MEMORY_BYTES / 1e9:g} GB: each is padded to the "
            f"{largest:,} rows of the largest, and the median has {median:,}. "
            f"Draw at most {MAX_MEMORY_BYTES // per_row:,} rows at random from each group, make "
            'fewer groups, or use space="gaussians" (--space gaussians).'
        )


def check_memory(groups: int, values: int, support: str, remedy: str) -> None:
    """Refuse `groups` responses of `values` numbers each if a fit would not fit in memory."""
    estimate = groups * values * _BYTES_PER_STORED_VALUE
    if estimate > MAX_MEMORY_BYTES:
        raise ValueError(
            f"Fitting {groups:,} groups on {support} needs about {estimate / 1e9:,.1f} GB of "
            f"memory, over the limit of {MAX_MEMORY_BYTES / 1e9:g} GB. Make fewer groups with "
            f"bins= (--bins) or period= (--period), or pass {remedy}."
        )
