"""From a column's cells to numbers, dates or labels."""

import datetime
import numbers
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cwb.data.read.options import ReadOptions
from cwb.phrases import counted, listed
from cwb.predictors import numerals
from cwb.predictors.columns import folded, tidy
from cwb.predictors.dates import looks_like_date, parse_dates

_CELLS_TO_JUDGE_BY = 200


@dataclass
class Table:
    """Columns under their tidied names. The index says where each row is in its source."""

    frame: pd.DataFrame
    row_word: str = "row"
    # Decimal marks that some cell of the source, in any column, proves to be in use.
    decimal_hints: set[str] = field(default_factory=set)
    # Why a column that holds numbers or dates had to stay text.
    faults: dict[str, str] = field(default_factory=dict)


def convert(table: Table, options: ReadOptions, notes: list[str]) -> Table:
    """Give every column its type: float64, datetime64, or a category of labels."""
    converted = {}
    for name, column in table.frame.items():
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_localize(None)
        elif isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        if column.dtype.kind in "iuf":
            values = column.to_numpy(np.float64, na_value=np.nan)
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind == "M":
            values = column.to_numpy("datetime64[us]")
        else:
            values = _from_cells(column, table, options, notes)
        if values.dtype == np.float64:
            values = _without_codes(values, name, options, notes)
        converted[name] = values
    table.frame = pd.DataFrame(converted, index=table.frame.index, copy=False)
    return table


def _from_cells(
    column: pd.Series, table: Table, options: ReadOptions, notes: list[str]
) -> np.ndarray | pd.Categorical:
    """Interpret each distinct cell once."""
    name = str(column.name)
    try:
        position, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(f"Column {name!r} holds lists or records, not single values.") from None
    cells = distinct.tolist()
    texts = np.array([*map(_text, cells), ""], dtype=object)  # An absent cell has position -1.
    keys = [text.lower() if text.isascii() else folded(text) for text in texts]
    blank = np.array([key in numerals.BLANKS or key in options.missing_texts for key in keys])
    absent = blank | [key in numerals.BLANKS_AMONG_VALUES for key in keys]
    present = np.flatnonzero(~absent)
    if blank.all():
        return np.full(len(column), np.nan)

    probe = texts[present[:: 1 + present.size // _CELLS_TO_JUDGE_BY]]
    as_numbers = sum(bool(numerals.decimal_marks(text)) for text in probe)
    as_dates = sum(map(looks_like_date, probe))
    # A frame's categorical column is labels by its author's choice, even if they are numerals.
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if probe.size and not is_declared and 2 * max(as_numbers, as_dates) >= probe.size:
        if as_numbers >= as_dates:
            kind, values = "number", np.full(texts.size, np.nan)
            typed = np.array([_is_number(cells[index]) for index in present])
            values[present[typed]] = [float(cells[index]) for index in present[typed]]
            spelt = present[~typed]
            mark = options.decimal or _decimal_mark(texts[spelt], name, table.decimal_hints, notes)
            values[spelt] = _numbers(texts[spelt], mark)
        else:
            kind, values = "date", np.full(texts.size, np.datetime64("NaT", "us"))
            values[present] = parse_dates(list(texts[present]), options.date_order, name, notes)
        unread = (pd.isna(values) & ~absent)[position]
        if not unread.any():
            if assumed := int((absent & ~blank)[position].sum()):
                spellings = listed(texts[absent & ~blank])
                notes.append(
                    f"Took {spellings} in {name!r} as missing ({counted(assumed, 'row')})."
                )
            return values[position]
        row = unread.argmax()
        table.faults[name] = (
            f"Column {name!r} has {counted(int(unread.sum()), 'value')} that cannot be read as a "
            f"{kind}, the first being {texts[position[row]]!r} in {table.row_word} "
            f"{column.index[row]}. Correct them, or list them in missing= (--missing) to drop them."
        )
    texts[blank] = None
    label_position, labels = pd.factorize(texts, sort=True)
    return pd.Categorical.from_codes(label_position[position], labels)


def _is_number(cell: object) -> bool:
    return not isinstance(cell, str | bool) and isinstance(cell, numbers.Number)


def _text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return tidy(cell)


def _numbers(texts: np.ndarray, mark: str) -> list[float]:
    is_plain = numerals.PLAIN.fullmatch
    return [
        float(text) if mark == "." and is_plain(text) else numerals.number(text, mark)
        for text in texts
    ]


def _decimal_mark(texts: np.ndarray, name: str, hints: set[str], notes: list[str]) -> str:
    """The column's decimal mark: from its own cells, else from the other columns'."""
    with_comma = [text for text in texts if "," in text and numerals.decimal_marks(text)]
    if not with_comma and hints != {","} and all(text.count(".") < 2 for text in texts):
        return "."
    evidence = numerals.evidence_of_decimal(texts)
    if len(evidence) == 2:
        raise ValueError(
            f"Column {name!r} mixes decimal marks, as in {evidence['.']!r} and {evidence[',']!r}. "
            "Correct the cells, or name the right mark with decimal= (--decimal)."
        )
    if evidence:
        return next(iter(evidence))
    marked = with_comma or [text for text in texts if "." in text and numerals.decimal_marks(text)]
    if not marked:
        return "."
    readings = {mark: f"{numerals.number(marked[0], mark):g}" for mark in ".,"}
    if len(hints) == 1:
        (mark,) = hints
        notes.append(
            f"Read {marked[0]!r} in {name!r} as {readings[mark]}, since the table's other numbers "
            f"have the decimal mark {mark!r}; decimal= (--decimal) overrides this."
        )
        return mark
    raise ValueError(
        f"The numbers in {name!r} are ambiguous: {marked[0]!r} is {readings['.']} with "
        f"decimal='.' (--decimal .) and {readings[',']} with decimal=',' (--decimal ,)."
    )


def _without_codes(
    values: np.ndarray, name: str, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    if options.missing_numbers is not None:
        return np.where(np.isin(values, options.missing_numbers), np.nan, values)
    clear, doubtful = numerals.suspected_codes(values)
    for code in doubtful:
        notes.append(
            f"Kept {code:g} in {name!r} as a value ({counted((values == code).sum(), 'row')}). "
            f"If it means missing, pass missing={code:g} (--missing {code:g})."
        )
    for code in clear:
        coded = values == code
        notes.append(
            f"Took {code:.7g} in {name!r} as a missing-value code ({counted(coded.sum(), 'row')})"
            "; missing='none' (--missing none) keeps it."
        )
        values = np.where(coded, np.nan, values)
    return values
