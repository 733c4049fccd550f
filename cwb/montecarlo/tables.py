"""A study's summary as CSV, Markdown or LaTeX, rounded to its standard errors."""

import csv
import io
import math
import re
from typing import Any

from cwb.phrases import as_spreadsheet_text, printable

# With more outcomes than this, each has rows of its own in place of a column.
_MOST_COLUMNS = 6
_NOTES = {
    "a": "A few runs dominate this mean, so compare the medians.",
    "b": "Some runs failed, and are left out.",
}
_TEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_TEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
# Braces keep a row's first letter from being read as part of the line break before it.
_TEX |= {letter: "\\" + letter for letter in "&%$#_{}"} | {
    letter: "{" + letter + "}" for letter in "[]*"
}


def table(summary: Any, form: str) -> str:
    """The text of a data frame from ``summary()``, in the ``form`` of that file ending."""
    if form not in ("csv", "md", "tex"):
        raise ValueError(f'form must be "csv", "md" or "tex", got {form!r}')
    names = [name or "outcome" for name in summary.index.names]
    labels = [each if isinstance(each, tuple) else (each,) for each in summary.index]
    rows = summary.to_dict("records")
    if form == "csv":
        text = io.StringIO()
        lines = [[*map(as_spreadsheet_text, names), *summary.columns]]
        for label, row in zip(labels, rows, strict=True):
            texts = (as_spreadsheet_text(each) if isinstance(each, str) else each for each in label)
            lines.append([*texts, *(row | _rounded(row)).values()])
        csv.writer(text, lineterminator="\n").writerows(lines)
        return text.getvalue()

    escape, raised = (_as_markdown, "<sup>{}</sup>") if form == "md" else (_as_tex, "$^{{{}}}$")
    outcomes = list(dict.fromkeys(label[-1] for label in labels))
    is_wide = len(names) > 1 and len(outcomes) <= _MOST_COLUMNS
    columns, kept = (outcomes, len(names) - 1) if is_wide else (["mean"], len(names))
    cells: dict[tuple, dict[str, str]] = {}
    used: set[str] = set()
    for label, row in zip(labels, rows, strict=True):
        marks = "a" * row.get("dominated", False) + "b" * bool(row["failed"])
        cell = "{mean} ({standard_error})".format(**_rounded(row)).replace(" ()", "") or "-"
        cells.setdefault(label[:kept], {})[label[-1] if is_wide else "mean"] = cell + raised.format(
            marks
        ) * bool(marks)
        used.update(marks)
    head = list(map(escape, [*names[:kept], *columns]))
    body = [[*map(escape, key), *(own.get(c, "") for c in columns)] for key, own in cells.items()]
    notes = [f"Means of {rows[0]['runs']:,} runs, with their standard errors."]
    notes += [f"{raised.format(mark)} {_NOTES[mark]}" for mark in sorted(used)]
    if form == "md":
        rule = ["---"] * kept + ["---:"] * len(columns)
        return (
            "".join(f"| {' | '.join(row)} |\n" for row in [head, rule, *body])
            + f"\n{' '.join(notes)}\n"
        )
    first, *others = (" & ".join(row) + r" \\" for row in [head, *body])
    spanned = [rf"\multicolumn{{{len(head)}}}{{l}}{{\footnotesize {note}}} \\" for note in notes]
    parts = [rf"\begin{{tabular}}{{{'l' * kept}{'r' * len(columns)}}}", r"\hline", first, r"\hline"]
    return "\n".join([*parts, *others, r"\hline", *spanned, r"\end{tabular}", ""])


def _rounded(row: dict[str, Any]) -> dict[str, str]:
    """The numbers of a row, to the second digit of its standard error. NaN is blank."""
    error = abs(row["standard_error"])
    last = math.floor(math.log10(float(f"{error:.1e}"))) - 1 if 0 < error < math.inf else None

    def spelt(value: Any) -> str:
        if value != value:
            return ""
        if last is None or isinstance(value, complex):
            return f"{value:.6g}"
        if -9 <= last <= 6:
            return f"{round(value, -last):z.{max(-last, 0)}f}"
        return (
            f"{round(value, -last):z.{max(math.floor(math.log10(abs(value) or error)) - last, 0)}e}"
        )

    return {name: spelt(row[name]) for name in ("mean", "standard_error", "median")}


def _as_markdown(label: Any) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", printable(str(label)))


def _as_tex(label: Any) -> str:
    return "".join(_TEX.get(letter, letter) for letter in printable(str(label)))
