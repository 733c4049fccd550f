"""A fit on one page, as text and as HTML."""

import dataclasses
import html
import textwrap
from typing import Any

import jax
import numpy as np

from cwb.arrays import is_concrete
from cwb.inference.checks import InsufficientDataError, check_count, check_fit, check_key
from cwb.inference.design import columns, design
from cwb.inference.geometry import embedding_of
from cwb.inference.goodness import RSquared, r_squared
from cwb.inference.significance import PermutationTest, effect_test
from cwb.models.base import UntestableError
from cwb.models.least_squares import basis, rank
from cwb.predictors.names import shown_names, terms
from cwb.predictors.spelling import spell_row
from cwb.regression import Fit
from cwb.result import Status

_TITLE = "Wasserstein regression"
_WIDTH = 78
Rows = list[tuple[str, ...]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What `Fit.summary` returns. Print it, or leave it as a notebook cell's value.

    Attributes:
        r_squared: The record of `r_squared`, or ``None`` if the data allow none.
        test: The record of the test of no effect, or ``None`` likewise.
        notes: Assumptions, and the cause of anything that is missing.
    """

    r_squared: RSquared | None
    test: PermutationTest | None
    notes: tuple[str, ...]
    _settings: Rows
    _results: Rows
    _effects: Rows

    def __repr__(self) -> str:
        left, right = _aligned(self._settings, 2), _aligned(self._results, 1)
        rows = max(len(left), len(right))
        left, right = (side + [" " * len(side[0])] * (rows - len(side)) for side in (left, right))
        width = max(_WIDTH, len(left[0]) + 3 + len(right[0]))
        effects = _aligned(self._effects, 1, width)
        width = max([width, *map(len, effects)])
        lines = [_TITLE.center(width), "=" * width]
        lines += [a + b.rjust(width - len(a)) for a, b in zip(left, right, strict=True)]
        if effects:
            lines += ["=" * width, effects[0], "-" * width, *effects[1:]]
        lines.append("=" * width)
        for number, note in enumerate(self.notes, start=1):
            lines += textwrap.wrap(
                f"[{number}] {_printable(note)}", width, subsequent_indent="    "
            )
        return "\n".join(line.rstrip() for line in lines)

    def _repr_html_(self) -> str:
        def row(cells: tuple[str, ...], tag: str = "td") -> str:
            first, *rest = (html.escape(_printable(cell)) for cell in cells)
            return f"<tr><th>{first}</th>{''.join(f'<{tag}>{c}</{tag}>' for c in rest)}</tr>"

        facts = "".join(map(row, self._settings + self._results))
        effects = "".join(row(r, "td" if k else "th") for k, r in enumerate(self._effects))
        notes = "".join(f"<li>{html.escape(_printable(note))}</li>" for note in self.notes)
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table><caption>{_TITLE}</caption>'
            f"{facts}</table>{effects and f'<table>{effects}</table>'}<ol>{notes}</ol></div>"
        )


def summarise(
    fit: Fit, *, key: jax.Array | None = None, permutations: int = 999, embedded: bool = False
) -> Summary:
    """The settings of a fit, its R², its test of no effect, and each predictor's part.

    Args:
        fit: What `fit` returned.
        key: The key of the permutations. The default is fixed, so a summary is reproducible.
        permutations: As in `permutation_test`.
        embedded: As in `r_squared`.
    """
    if not is_concrete(fit):
        raise TypeError("a summary is text; under jit or vmap call r_squared and permutation_test")
    key = jax.random.key(0) if key is None else key
    check_key(key)
    check_count(permutations, "permutations")
    results: Rows = [("Responses:", str(len(fit.y)))]
    try:
        check_fit(fit, "a test")
        # One embedding serves every statistic.
        shared = dataclasses.replace(fit, embedding=embedding_of(fit))
        goodness = r_squared(shared, embedded=embedded)
        test = effect_test(shared, key, permutations)
    except UntestableError as cause:
        results.append(("R²:", _number(goodness.value, ".3f")))
        return Summary(goodness, None, (f"No p-value: {cause}.",), _settings(fit), results, [])
    except InsufficientDataError as cause:
        return Summary(None, None, (f"No R² or p-value: {cause}.",), _settings(fit), results, [])
    results += [
        ("Df residuals:", f"{float(fit.model.residual_freedom(design(fit))):.5g}"),
        ("R²:", _number(goodness.value, ".3f")),
        ("Adjusted R²:", _number(goodness.adjusted, ".3f")),
        ("Pseudo-F:", _number(test.statistic)),
        ("p-value:", _number(test.pvalue, ".3g")),
    ]
    notes = _notes(fit, goodness, test, permutations, embedded)
    try:
        effects = _effects(shared, test, key, permutations)
    except UntestableError as cause:
        effects, notes = [], (*notes, f"{cause}.")
    if len(effects) > 2:
        notes = (f"{notes[0]} Each predictor is tested given the rest.", *notes[1:])
    return Summary(goodness, test, notes, _settings(fit), results, effects)


def _settings(fit: Fit) -> Rows:
    y, (model, settings) = fit.y, fit.model.describe(fit.predictor_names)
    rows: Rows = [("Response:", ", ".join(_response_names(fit)))]
    rows += [("Type:", f"{type(y).__name__}, {y.describe()[1]}"), ("Model:", model)]
    chosen = ""
    if folds := getattr(fit.search, "folds", None):
        chosen = " (leave-one-out)" if folds == len(y) else f" ({folds}-fold)"
    rows += [(f"{name.capitalize()}:", value + chosen) for name, value in settings.items()]
    if fit.solver is not None:
        rows.append(("Solver:", ", ".join([type(fit.solver).__name__, *fit.solver.describe()])))
    return rows


def _response_names(fit: Fit) -> tuple[str, ...]:
    return shown_names(fit.y.names, fit.y.dimension, "y")


def _effects(fit: Fit, overall: PermutationTest, key: jax.Array, permutations: int) -> Rows:
    """A row per predictor: its test given the rest and, for least squares, the means' slopes."""
    x = columns(fit)
    named = terms(fit.predictor_names, x.shape[1])
    responses = () if fit.model.design_basis(design(fit)) is None else _response_names(fit)
    means = np.asarray(fit.y.mean(), np.float64)
    rows: Rows = [("Predictor", *(f"slope of mean {r}" for r in responses), "pseudo-F", "p-value")]
    full_rank = rank(basis(design(fit)))
    for name, chosen in named.items():
        others = basis(design(fit, ~np.isin(range(x.shape[1]), chosen)))
        if rank(others) == full_rank:
            rows.append((name, *["-"] * len(responses), "collinear", "-"))
            continue
        slopes = ["-"] * len(responses)
        if responses and len(chosen) == 1:
            own = x[:, chosen[0]] - x[:, chosen[0]].mean()
            own = own - others @ (others.T @ own)
            slopes = [_number(slope) for slope in own @ (means - means[0]) / (own @ own)]
        test = overall if len(named) == 1 else effect_test(fit, key, permutations, chosen)
        rows.append((name, *slopes, _number(test.statistic), _number(test.pvalue, ".3g")))
    return rows


def _notes(
    fit: Fit, goodness: RSquared, test: PermutationTest, permutations: int, embedded: bool
) -> tuple[str, ...]:
    notes = [
        f"p-values come from {permutations} permutations and assume exchangeable responses; "
        "serial dependence makes them too small."
    ]
    if not fit.y.embeds_exactly:
        measured = "R² and the tests are" if embedded else "The tests are"
        notes.append(f"{measured} measured in the embedding, which approximates the distances.")
    for name, found in (("R²", goodness), ("p-value", test)):
        if not found.converged:
            status = Status(int(found.status)).name
            notes.append(f"No {name}: a solve that it needs ended with status {status}.")
    if goodness.converged:
        distances = np.asarray(goodness.residuals)
        farthest = int(distances.argmax())
        where = spell_row(np.ravel(fit.x[farthest]), fit.x, fit.predictor_names)
        notes.append(
            f"The median residual distance is {np.median(distances):.3g}; the largest is "
            f"{distances[farthest]:.3g}, for the response at {where}."
        )
    notes += filter(None, [fit.y.unit_note()])
    return (*notes, *fit.model.remarks(fit.search, fit.predictor_names))


def _number(value: Any, form: str = ".4g") -> str:
    return "-" if np.isnan(value) else format(float(value), form)


def _printable(text: str) -> str:
    """Names come from files, and may hold line breaks or terminal escapes."""
    return "".join(character if character.isprintable() else " " for character in text)


def _aligned(rows: Rows, flush_left: int, least: int = 0) -> list[str]:
    """Lines of equal length, with the first so many columns flush left and the rest flush right."""
    cells = [[_printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    spare = max(least - sum(widths) - 2 * (len(widths) - 1), 0)
    widths = [width + (spare + k) // len(widths) for k, width in enumerate(widths)]
    return [
        "  ".join(
            cell.ljust(width) if k < flush_left else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in cells
    ]
