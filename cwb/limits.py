"""Sizes past which a request is refused before anything is allocated."""

import math
from collections.abc import Sequence

MAX_FILE_BYTES = 4 * 10**9
# Bytes of memory for each number in the responses: a solve keeps about fifteen float32 copies.
BYTES_PER_VALUE = 60
MAX_MEMORY_BYTES = BYTES_PER_VALUE * 2**29
# The most cells in any grid, and in a grid that responses are estimated on.
MAX_CELLS = 2**26
MAX_GRID_CELLS = 2**24
MAX_VARIABLES = 200
# The most points in a sample to transport, which takes arrays with an entry for each pair.
MAX_COUPLED_POINTS = 2**14
# The most responses, and operations, in a bandwidth search, which compares all pairs.
MAX_SEARCHED_RESPONSES = 10_000
MAX_SEARCH_WORK = 10**9
MAX_BINS = 10**6
MAX_LABELS = 1000
# The most responses in a smoother, which holds a weight for each pair of them.
MAX_SMOOTHED_RESPONSES = 5000

# The most combinations of settings in one study.
MAX_SETTINGS = 10_000

# The most panels, curves and variables that a readable figure can hold.
MAX_PANELS = 100
MAX_CURVES = 12
MAX_PAIRED_VARIABLES = 10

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
FEWER_GROUPS = "Make fewer groups with bins= (--bins) or period= (--period)"


class LimitError(ValueError):
    """The request is sound, but too large."""


def check_memory(values: float, what: str, remedy: str) -> None:
    """Refuse a fit or a solve whose largest array would hold too many numbers."""
    if values * BYTES_PER_VALUE > MAX_MEMORY_BYTES:
        raise LimitError(
            f"{what} would need about {values * BYTES_PER_VALUE / 1e9:,.1f} GB of memory, over "
            f"the limit of {MAX_MEMORY_BYTES / 1e9:.0f} GB. {remedy}."
        )


def check_count(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a ``count`` past its ``limit``. ``what`` is a clause that gives the count."""
    if count > limit:
        raise LimitError(f"{what} over the limit of {limit:,}. {remedy}.")


def check_file_size(size: int, what: str) -> None:
    """Refuse a file, or its unpacked contents, of more than `MAX_FILE_BYTES`."""
    if size > MAX_FILE_BYTES:
        raise LimitError(
            f"{what} is {size / 1e9:,.1f} GB, over the limit of {MAX_FILE_BYTES / 1e9:g} GB. "
            "Save only the rows and columns that you need, or count the rows into a histogram "
            "and pass the counts as counts= (--counts)."
        )


def check_grid(shape: Sequence[int], groups: int) -> None:
    """Refuse a grid with too many cells, or too many densities on it."""
    cells, spelt = math.prod(shape), " x ".join(map(str, shape))
    remedy = f"Use {WITHOUT_GRID}, fewer response columns, a coarser grid=, or Gaussians"
    check_count(cells, MAX_GRID_CELLS, f"A grid of {spelt} has {cells:,} cells,", remedy)
    remedy = f"{FEWER_GROUPS}, or pass a coarser grid= or {WITHOUT_GRID}"
    check_memory(groups * cells, f"{groups:,} groups on a grid of {spelt}", remedy)


def check_levels(groups: int, levels: int) -> None:
    """Refuse quantile functions of too many levels."""
    what = f"{groups:,} groups at {levels:,} quantile levels"
    check_memory(groups * levels, what, f"{FEWER_GROUPS}, or pass fewer levels=")


def check_variables(dimension: int) -> None:
    """Refuse samples so wide that the axes were probably swapped."""
    remedy = (
        f"Samples take up to {MAX_VARIABLES} variables. Each row must be one observation, so n "
        "samples of one variable have shape (n, m, 1). For more variables use "
        'space="gaussians" (--space gaussians)'
    )
    check_count(dimension, MAX_VARIABLES, f"{dimension:,} columns is", remedy)


def check_size(count: int, cells: int) -> None:
    """Refuse a solve that would not fit in memory."""
    what = f"{count:,} responses on a working grid of {cells:,.0f} points"
    check_memory(count * cells, what, "Use a coarser grid, a larger blur or fewer responses")


def check_pair_size(points: int) -> None:
    """Refuse transport between samples whose pairs of points would not fit in memory."""
    if points > MAX_COUPLED_POINTS:
        raise LimitError(
            f"transport between samples takes up to {MAX_COUPLED_POINTS:,} points each, got "
            f"{points:,}. Draw fewer with sample(); Linear, Sliced and Copula take any number"
        )


def check_embedding_size(n: int, points: int, dimension: int, directions: int) -> None:
    """Refuse samples whose embedding would not fit in memory."""
    size = n * (dimension * (points + dimension) + 32 * directions) + 2 * points * directions
    check_memory(
        size,
        f"{n:,} samples of {points:,} points in {dimension} variables",
        "Each is padded to the size of the largest, so draw fewer rows from the largest, or use "
        "fewer responses",
    )
