"""Time and peak memory of `cwb fit` as a CSV file grows to ten million rows.

Run as ``python -m benchmarks.rows``. Each size runs in a process of its own, after one run that
fills the compilation cache. Peak memory comes from ``wait4``, so this needs Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

_ROWS_PER_BLOCK = 250_000
_COMMAND_LINE = "import sys; from cwb.cli import main; sys.exit(main())"
_CASES = {
    "two responses, 20 bins": "--predictor age --bins 20 --response low high --at 30 50",
    "one response, by year": "--predictor date --period year --response high --at 2000 2030",
}


def write_table(path: Path, rows: int) -> None:
    """Write dates, ages and two correlated responses, a block at a time."""
    rng = np.random.default_rng(0)
    days = np.arange("1990", "2020", dtype="datetime64[D]").astype(str)
    with path.open("w") as file:
        for start in range(0, rows, _ROWS_PER_BLOCK):
            count = min(_ROWS_PER_BLOCK, rows - start)
            age = rng.uniform(20, 80, count)
            low = 60 + 0.2 * age + rng.normal(0, 10, count)
            high = 50 + 0.4 * age + 0.7 * low + rng.normal(0, 10, count)
            block = pd.DataFrame(
                {"date": rng.choice(days, count), "age": age, "low": low, "high": high}
            )
            block.round(2).to_csv(file, index=False, header=start == 0)


def measure(path: Path, options: str) -> tuple[float, float, float]:
    """The wall seconds, processor seconds and peak gigabytes of one `cwb fit`."""
    with tempfile.TemporaryDirectory() as out:
        arguments = ["fit", str(path), *options.split(), "--out", str(Path(out, "fit"))]
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, "-c", _COMMAND_LINE, *arguments], stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise SystemExit(f"cwb {' '.join(arguments)} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**6, 3 * 10**6, 10**7])
    sizes = parser.parse_args().rows
    print("| Work | Rows | File (MB) | Wall (s) | Processor (s) | Peak memory (GB) |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        for rows in sizes:
            write_table(path, rows)
            for case, options in _CASES.items():
                # The grid and the levels follow the data, so each size may compile anew.
                measure(path, options)
                wall, processor, peak = measure(path, options)
                cells = (
                    f"{path.stat().st_size / 1e6:.0f} | {wall:.1f} | {processor:.1f} | {peak:.2f}"
                )
                print(f"| {case} | {rows:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
