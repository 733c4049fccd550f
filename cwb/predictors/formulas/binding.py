"""Binding a formula to the predictors: their names, knots and levels, and the coding of terms."""

import itertools
import math

import numpy as np
from jaxtyping import Float

from cwb.arrays import AnyArray
from cwb.limits import MAX_FORMULA_COLUMNS
from cwb.predictors.formulas.algebra import Product, products
from cwb.predictors.formulas.calls import Atom
from cwb.predictors.formulas.expansion import Expansion, Term, alike
from cwb.predictors.formulas.factors import Factor, bind_factor
from cwb.predictors.formulas.names import resolve
from cwb.predictors.schema import Schema


def bind(
    text: str, schema: Schema, centred: Float[AnyArray, "n p"], origin: Float[AnyArray, " p"]
) -> Expansion:
    """Bind a formula to the predictors ``centred + origin``.

    Data that cannot carry a term are an error if they are concrete, and give NaN columns if not.

    >>> x = np.array([[30.0, 1, 0], [40, 0, 1], [60, 1, 0]])
    >>> schema = Schema.from_names(("age", "sex=f", "sex=m"), 3)
    >>> bind("poly(Age, 2) * sex", schema, x, np.zeros(3)).terms
    {'poly(age, 2)': (0, 1), 'sex': (2,), 'poly(age, 2):sex': (3, 4)}
    """
    origin, centred = alike(origin, centred)
    terms = products(text, lambda atom: resolve(atom, schema))
    atoms = dict.fromkeys(atom for term in terms for atom in term)
    with np.errstate(all="ignore"):
        factors = {atom: bind_factor(atom, schema, centred, origin) for atom in atoms}
    return Expansion(tuple(factors.values()), _layout(terms, factors), schema)


def _layout(terms: list[Product], factors: dict[Atom, Factor]) -> tuple[Term, ...]:
    present = {frozenset(term) for term in [(), *terms]}
    places = {atom: place for place, atom in enumerate(factors)}
    layout, start = [], 0
    for term in terms:
        levelled = {atom for atom in term if factors[atom].basis.is_categorical}
        reduced = _reducible(sorted(term, key=lambda atom: atom not in levelled), present)
        # The indicators of all combinations of levels sum to the constant, so one is left out.
        skipped = int(not reduced and len(levelled) == len(term))
        widths = (factors[atom].width - (atom in reduced & levelled) for atom in term)
        columns = range(start, start := start + math.prod(widths) - skipped)
        if start > MAX_FORMULA_COLUMNS:
            raise ValueError(f"A formula gives at most {MAX_FORMULA_COLUMNS:,} columns.")
        parts = tuple((places[atom], atom in reduced) for atom in term)
        layout.append(Term(parts, skipped, columns))
    return tuple(layout)


def _reducible(term: list[Atom], present: set[frozenset[Atom]]) -> set[Atom]:
    """Factors that can all be centred, or lose their first level, without changing the span.

    Centring ``a`` in ``a:b`` adds a multiple of ``b``, so the model must have the term ``b``. For
    several factors it must have every term that is left when some of them are taken out.
    """
    reduced: set[Atom] = set()
    for atom in term:
        subsets = (s for size in range(len(term)) for s in itertools.combinations(reduced, size))
        if all(frozenset(term) - {atom, *subset} in present for subset in subsets):
            reduced.add(atom)
    return reduced
