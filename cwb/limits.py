"""Sizes past which a request is refused before anything is allocated."""

import math
import statistics
from collections.abc import Sequence

MAX_FILE_BYTES = 4 * 10**9
# The cells of any grid, and of one that responses are estimated on.
MAX_CELLS = 2**26
MAX_GRID_CELLS = 2**24
MAX_MEMORY_BYTES = 16 * 10**9
# The search for a bandwidth compares all pairs of responses.
MAX_SEARCHED_RESPONSES = 10_000
MAX_BINS = 10**6
MAX_LABELS = 1000
# A default grid has at least 8 points an axis, so one more would pass MAX_GRID_CELLS.
MAX_GRID_COLUMNS = 8
# Each array of a solve may hold this many numbers. It keeps about fifteen of them.
MAX_WORKING_SIZE = 2**29
MAX_VARIABLES = 200
# Transport between two samples holds a few arrays with an entry for each pair of points.
MAX_COUPLED_POINTS = 2**14

# A formula is bounded, so that a short text cannot ask for unbounded time or memory.
MAX_FORMULA_CHARACTERS = 4000
MAX_FORMULA_OPERATORS = 200
MAX_FORMULA_NESTING = 10
MAX_FORMULA_TERMS = 200
MAX_FORMULA_FACTORS_IN_TERM = 6
MAX_FORMULA_COLUMNS = 1000
MAX_FORMULA_LEVELS = 200
MAX_FORMULA_OF_SETTING = {"degree": 10, "df": 50, "count": 50}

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


def check_levels(groups: int, levels: int) -> None:
    """Refuse quantile functions of too many levels."""
    check_memory(groups, levels, f"{levels:,} quantile levels", "fewer levels=")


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


def check_size(count: int, cells: int) -> None:
    """Refuse a solve that would not fit in memory."""
    if count * cells > MAX_WORKING_SIZE:
        raise ValueError(
            f"{count} responses on a working grid of {cells:,.0f} points would need about "
            f"{60 * count * cells / 1e9:,.0f} GB, over the limit of "
            f"{60 * MAX_WORKING_SIZE / 1e9:.0f} GB. Use a coarser grid, a larger blur or fewer "
            "responses"
        )


def check_variables(dimension: int) -> None:
    """Refuse samples so wide that the axes were probably swapped."""
    if dimension > MAX_VARIABLES:
        raise ValueError(
            f"Samples take up to {MAX_VARIABLES} variables, got {dimension:,}. The last axis of "
            "points is the variables, so n samples of one variable have shape (n, m, 1)"
        )


def check_pair_size(points: int) -> None:
    """Refuse transport between samples whose pairs of points would not fit in memory."""
    if points > MAX_COUPLED_POINTS:
        raise ValueError(
            f"transport between samples takes up to {MAX_COUPLED_POINTS:,} points each, got "
            f"{points:,}. Draw fewer with sample(); Sliced and Copula need no such transport"
        )


def check_embedding_size(n: int, points: int, dimension: int, directions: int) -> None:
    """Refuse samples whose embedding would not fit in memory."""
    size = n * (dimension * (points + dimension) + 32 * directions) + 2 * points * directions
    if size > MAX_WORKING_SIZE:
        raise ValueError(
            f"{n:,} samples of {points:,} points in {dimension} variables would need about "
            f"{40 * size / 1e9:,.0f} GB, over the limit of {40 * MAX_WORKING_SIZE / 1e9:.0f} GB. "
            "Every sample is padded to the size of the largest, so draw fewer rows from that, or "
            "use fewer responses"
        )
