"""A fit on one page, as text and as HTML."""

import dataclasses
import html
import textwrap
from typing import Any

import jax
import numpy as np

from cwb.arrays import is_concrete
from cwb.crossvalidation import describe_edges
from cwb.inference.checks import InsufficientDataError, check_count, check_fit, check_key
from cwb.inference.design import basis, columns, rank, residual_freedom, terms
from cwb.inference.geometry import embedding_of
from cwb.inference.goodness import RSquared, r_squared
from cwb.inference.significance import PermutationTest, permutation_test
from cwb.models import Local
from cwb.regression import Fit
from cwb.result import Status
from cwb.spaces.densities import Densities
from cwb.spaces.quantiles import Quantiles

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
        # One embedding serves every test. R² keeps the fit's own solver unless asked not to.
        shared = dataclasses.replace(fit, embedding=embedding_of(fit))
        test = permutation_test(shared, key, permutations)
        goodness = r_squared(shared if embedded else fit, embedded=embedded)
    except InsufficientDataError as cause:
        return Summary(None, None, (f"No R² or p-value: {cause}.",), _settings(fit), results, [])
    results += [
        ("Df residuals:", f"{float(residual_freedom(fit)):.5g}"),
        ("R²:", _number(goodness.value, ".3f")),
        ("Adjusted R²:", _number(goodness.adjusted, ".3f")),
        ("Pseudo-F:", _number(test.statistic)),
        ("p-value:", _number(test.pvalue, ".3g")),
    ]
    notes = _notes(fit, goodness, test, permutations, embedded)
    effects = _effects(shared, test, key, permutations)
    return Summary(goodness, test, notes, _settings(fit), results, effects)


def _settings(fit: Fit) -> Rows:
    y, model = fit.y, fit.model
    if isinstance(y, Densities):
        detail = f"{' × '.join(map(str, y.grid.shape))} grid"
    else:
        detail = f"{len(y.levels)} levels" if isinstance(y, Quantiles) else f"d = {y.dimension}"
    rows: Rows = [("Response:", ", ".join(_response_names(fit)))]
    rows.append(("Type:", f"{type(y).__name__}, {detail}"))
    if isinstance(model, Local):
        chosen = ""
        if fit.search is not None:
            folds = fit.search.folds
            chosen = " (leave-one-out)" if folds == len(y) else f" ({folds}-fold)"
        widths = ", ".join(f"{width:.4g}" for width in np.ravel(model.bandwidth))
        rows += [("Model:", f"local, {model.kernel} kernel"), ("Bandwidth:", widths + chosen)]
    else:
        rows.append(("Model:", "global"))
    if fit.solver is not None:
        rows.append(("Solver:", f"{type(fit.solver).__name__}, blur {float(fit.solver.blur):.3g}"))
    return rows


def _response_names(fit: Fit) -> tuple[str, ...]:
    count = fit.y.dimension
    return fit.y.names or (("y",) if count == 1 else tuple(f"y{k}" for k in range(count)))


def _effects(fit: Fit, overall: PermutationTest, key: jax.Array, permutations: int) -> Rows:
    """A row per predictor: its test given the rest and, if global, the slopes of the means."""
    x, named = columns(fit), terms(fit)
    responses = () if isinstance(fit.model, Local) else _response_names(fit)
    means = np.asarray(fit.y.mean(), np.float64)
    rows: Rows = [("Predictor", *(f"slope of mean {r}" for r in responses), "pseudo-F", "p-value")]
    for name, chosen in named.items():
        others = basis(np.where(np.isin(range(x.shape[1]), chosen), 0, x))
        if rank(others) == rank(basis(x)):
            rows.append((name, *["-"] * len(responses), "collinear", "-"))
            continue
        slopes = ["-"] * len(responses)
        if responses and len(chosen) == 1:
            own = x[:, chosen[0]] - x[:, chosen[0]].mean()
            own = own - others @ (others.T @ own)
            slopes = [_number(slope) for slope in own @ (means - means[0]) / (own @ own)]
        test = overall if len(named) == 1 else permutation_test(fit, key, permutations, chosen)
        rows.append((name, *slopes, _number(test.statistic), _number(test.pvalue, ".3g")))
    return rows


def _notes(
    fit: Fit, goodness: RSquared, test: PermutationTest, permutations: int, embedded: bool
) -> tuple[str, ...]:
    given = " Each predictor is tested given the rest." if len(terms(fit)) > 1 else ""
    notes = [
        f"p-values come from {permutations} permutations and assume exchangeable responses; "
        f"serial dependence makes them too small.{given}"
    ]
    if isinstance(fit.y, Densities) or fit.y.dimension > 1:
        measured = "R² and the tests are" if embedded else "The tests are"
        notes.append(f"{measured} measured in the embedding, which approximates the distances.")
    for name, found in (("R²", goodness), ("p-value", test)):
        if not found.converged:
            status = Status(int(found.status)).name
            notes.append(f"No {name}: a solve that it needs ended with status {status}.")
    if goodness.converged:
        distances = np.asarray(goodness.residuals)
        farthest = int(distances.argmax())
        where = ", ".join(f"{value:.6g}" for value in np.ravel(fit.x[farthest]))
        notes.append(
            f"The median residual distance is {np.median(distances):.3g}; the largest is "
            f"{distances[farthest]:.3g}, for response {farthest}, at {where}."
        )
    if isinstance(fit.model, Local) and fit.search is not None:
        notes += describe_edges(fit.model.bandwidth, fit.search, fit.predictor_names)
    return tuple(notes)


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
