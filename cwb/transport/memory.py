"""The sizes past which a solve is refused."""

# Each array of a solve may hold this many numbers. It keeps about fifteen of them.
MAX_WORKING_SIZE = 2**29
MAX_VARIABLES = 200
# Transport between two samples holds a few arrays with an entry for each pair of points.
MAX_COUPLED_POINTS = 2**14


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
