"""The texts and numbers that stand for missing values."""

import numpy as np
import pandas as pd

from cwb.data.read.request import Request
from cwb.phrases import counted
from cwb.predictors.columns import folded
from cwb.predictors.numerals import unmarked

BLANKS = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat"})
# Texts that mean missing only in a column of numbers or dates; elsewhere "M" may be a sex.
BLANKS_AMONG_VALUES = BLANKS | {
    *("none", "nil", "missing", "m", "n.a.", "n.a", "nd", "n.d.", "k.a.", "\\n", "?"),
    *(".", "..", "...", ":", "-", "--", "---", "–", "—"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#wert!"),
}

# The usual codes: runs of nines (99, 999.9), survey codes (777, 998), the well logs' -999.25, and
# float32's versions of the nines, such as -999.900024.
_NINES = [
    float(f"{'9' * whole}.{'9' * places}")
    for whole in range(2, 16)
    for places in range(5)
    if whole + places < 16
]
_SURVEY_CODES = [
    float(digit * length + last)
    for length in range(2, 15)
    for digit, last in ("77", "88", "96", "97", "98")
]
_ROUNDED_NINES = [float(np.float32(code)) for code in _NINES if np.float32(code) % 1]
_POSITIVE = np.array([*_NINES, *_SURVEY_CODES, *_ROUNDED_NINES, 999.25])
_CODES = np.array([*_POSITIVE, *-_POSITIVE, -9.99, -9.999])


def gaps(texts: np.ndarray, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Which texts mean missing in any column, and which do among numbers or dates."""
    keys = [text.lower() if text.isascii() else folded(text) for text in texts]
    blank = np.array([key in BLANKS or key in request.missing_texts for key in keys])
    return blank, blank | [unmarked(key) in BLANKS_AMONG_VALUES for key in keys]


def without_codes(values: np.ndarray, name: str, request: Request) -> np.ndarray:
    """The values with NaN for the user's missing-value codes, or else for the usual ones."""
    if (codes := request.missing_numbers) is None:
        codes, doubtful = suspected_codes(values)
        for code in [*doubtful, *codes]:
            rows, spelt = counted((values == code).sum(), "row"), f"{code:.15g}"
            request.notes.append(
                f"Took {spelt} in {name!r} as a missing-value code ({rows}); missing='none' "
                "(--missing none) keeps it."
                if code in codes
                else f"Kept {spelt} in {name!r} as a value ({rows}). If it means missing, pass "
                f"missing={spelt} (--missing {spelt})."
            )
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def suspected_codes(values: np.ndarray) -> tuple[list[float], list[float]]:
    """The missing-value codes in a column: those that stand clear of the data, and those in doubt.

    Real values run up to an extreme or a top code, but stop well short of a missing-value code. So
    a code is clear if the other values beyond a third of it (two thirds, if it is negative) are
    fewer than its own rows, and at most 1% of the data. A spike of rows at a code is in doubt, as
    it may be a top code, unless another spike lies beside it: a column has only one top code.
    """
    codes, counts = np.unique(values[pd.Series(values).isin(_CODES)], return_counts=True)
    if not codes.size:
        return [], []
    # Count a plain 99 as data, since it is often an age, a score or a year.
    data = values[np.isfinite(values) & ~np.isin(values, codes[codes != 99])]
    if not data.size:
        return codes[codes <= -999].tolist(), []
    are_prices = _end_in_nines(data)
    nearby = [(np.abs(data[data != code] - code) <= 5).sum() for code in codes]
    spikes = codes[(counts > np.add(2, nearby)) & (not are_prices)]
    clear, doubtful = [], []
    for code, count in zip(codes.tolist(), counts.tolist(), strict=True):
        others = data[data != code]
        reach = 1.5 if code < 0 else 100 if are_prices else 3
        stands_clear = (others / code > 1 / reach).sum() <= min(count - 1, others.size // 100)
        # A lone 888 or 997 may just be the largest value of a heavy tail.
        may_be_chance = counts.sum() == 1 and 0 < code < 999 and code in _SURVEY_CODES
        is_paired = code in spikes and np.isin(np.abs(spikes - code), [1, 2, 3]).any()
        if (stands_clear and code != 99 and not may_be_chance) or is_paired:
            clear.append(code)
        elif code in spikes and (stands_clear or code != 99):
            doubtful.append(code)
    return clear, doubtful


def _end_in_nines(values: np.ndarray) -> bool:
    """Whether far more of the distinct values end in 9 than chance allows, as prices do."""
    distinct = np.unique(values[:: 1 + values.size // 1000])
    last_digits = [f"{value:.6g}"[-1] for value in distinct[distinct > 0]]
    return last_digits.count("9") >= 1.5 + len(last_digits) / 4
