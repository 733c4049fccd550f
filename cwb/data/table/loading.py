"""Reading the columns that a fit uses: values with their types, and ids as they are written."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cwb.data.read.cells import Table
from cwb.data.read.reading import load_table
from cwb.data.table.conditions import Condition
from cwb.data.table.ids import Ids
from cwb.data.table.rows import Rows
from cwb.data.table.stored import Stored
from cwb.predictors.columns import find_column, positions_of


def load_rows(
    stored: Stored,
    predictors: Sequence[str],
    values: Sequence[str],
    group: Sequence[str],
    conditions: Sequence[Condition],
    notes: list[str],
) -> tuple[Rows, list[Ids]]:
    """The rows, and their ids in each column of `group`."""
    options = stored.options
    cells = pd.DataFrame()
    if group:
        # The other names help to find the header and the sheet, as they do for the values.
        asked = [*predictors, *values, *group, *(each.column for each in conditions)]
        cells = stored.columns([] if options.wide else asked)
    names = list(cells.columns)
    # A wide table's headings become a column only when it is stacked.
    headings = [name for name in group if not positions_of(name, names)]
    id_of = {
        name: Ids.read(cells[name], options, notes)
        for name in dict.fromkeys(_spelt(name, names) for name in group if name not in headings)
    }
    index = cells.index
    del cells

    tested = [each.column for each in conditions if not id_named(each, list(id_of.values()))]
    wanted = [*predictors, *values, *tested, *headings]
    rows = Rows(_typed_table(stored, wanted, list(id_of), predictors, notes), options, notes)
    if options.wide and id_of:
        stacked = np.arange(len(rows.frame)) % len(index)
        id_of = {name: ids.at(stacked) for name, ids in id_of.items()}
    elif id_of and not index.equals(rows.frame.index):
        raise ValueError(
            "The ids and the values were found in different places. Say where the table is with "
            "sheet= (--sheet) or header_line= (--header-line)."
        )
    for name in dict.fromkeys(map(rows.name, headings)):
        id_of[name] = Ids.read(rows.frame[name], options, notes)
    return rows, [id_of[name] for name in dict.fromkeys(_spelt(n, list(id_of)) for n in group)]


def _typed_table(
    stored: Stored, wanted: list[str], ids: list[str], predictors: Sequence[str], notes: list[str]
) -> Table:
    """The `wanted` columns, from the sheet that the `ids` came from."""
    if stored.options.wide or not stored.is_workbook:
        return load_table(stored.source, wanted, stored.options, notes, predictors)
    # The names choose the sheet. What is assumed in reading ids as values does not apply to them.
    unused = [name for name in ids if not any(positions_of(each, [name]) for each in wanted)]
    remarks: list[str] = []
    table = load_table(stored.source, [*wanted, *unused], stored.options, remarks, predictors)
    table.frame = table.frame.drop(columns=unused)
    notes += [note for note in remarks if not any(f" in {name!r}" in note for name in unused)]
    return table


def id_named(condition: Condition, ids: Sequence[Ids]) -> tuple[Ids, int] | None:
    """The ids and the code that a condition singles out. As numbers, 007 would be 7."""
    for each in ids if condition.tests_equality else ():
        if positions_of(condition.column, [each.name]):
            code = each.code_of(condition.value)
            return None if code is None else (each, code)
    return None


def _spelt(name: str, names: Sequence[str]) -> str:
    return names[find_column(name, names)]
