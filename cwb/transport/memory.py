"""The size past which a solve is refused."""

# Each array of a solve may hold this many numbers. It keeps about fifteen of them.
MAX_WORKING_SIZE = 2**29


def check_size(count: int, cells: int) -> None:
    """Refuse a solve that would not fit in memory."""
    if count * cells > MAX_WORKING_SIZE:
        raise ValueError(
            f"{count} responses on a working grid of {cells:,.0f} points would need about "
            f"{60 * count * cells / 1e9:,.0f} GB, over the limit of "
            f"{60 * MAX_WORKING_SIZE / 1e9:.0f} GB. Use a coarser grid, a larger blur or fewer "
            "responses"
        )
