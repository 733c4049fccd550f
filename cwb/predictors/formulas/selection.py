"""The terms that a test of a predictor, an interaction or a term drops."""

import re
from collections.abc import Sequence

from cwb.phrases import listed
from cwb.predictors.formulas.algebra import Product, product_label
from cwb.predictors.formulas.calls import Atom, Call, label_of, unwrapped
from cwb.predictors.formulas.scope import Scope
from cwb.predictors.formulas.syntax import parse


def selected(name: str, terms: Sequence[Product], scope: Scope) -> list[int]:
    """The positions of the terms that have a factor for every part of ``name``."""
    if not isinstance(name, str):
        raise TypeError(f"A term is named by text such as 'age:sex', got {type(name).__name__}")
    atoms = list(dict.fromkeys(atom for term in terms for atom in term))
    # A colon separates parts unless an odd number of backticks follows it.
    parts = [name] if scope.find(name) else re.split(r":(?=[^`]*(?:`[^`]*`[^`]*)*$)", name)
    wanted = [_meant(part.strip(), atoms, scope) for part in parts]
    found = [
        place
        for place, term in enumerate(terms)
        if all(each.intersection(term) for each in wanted)
        and len(set(term) & set().union(*wanted)) >= len(wanted)
    ]
    if not found:
        predictors = dict.fromkeys(scope.owner(unwrapped(atom)[0]) for atom in atoms)
        raise ValueError(
            f"The formula has no predictor or term {name!r}. Its predictors are "
            f"{listed(predictors, most=20)}, and its terms are "
            f"{listed(map(product_label, terms), most=20)}."
        )
    return found


def _meant(part: str, atoms: list[Atom], scope: Scope) -> set[Atom]:
    """Every factor of a predictor, or of a call."""
    if name := scope.find(part.strip("`")):
        inside = {atom: unwrapped(atom)[0] for atom in atoms}
        return {atom for atom, own in inside.items() if name in (own, scope.owner(own))}
    # By its label first, which may show a period with fewer digits than it has.
    meant = next((atom for atom in atoms if _squeezed(label_of(atom)) == _squeezed(part)), None)
    if meant is None:
        try:
            tree = parse(part)
            meant = scope.resolve(tree) if isinstance(tree, Call | str) else None
        except ValueError:
            return set()
    # Like a predictor, month(date) stands for every factor that is made of it.
    return {atom for atom in atoms if _holds(atom, meant)}


def _holds(atom: Atom, inner: Atom | None) -> bool:
    return atom == inner or (isinstance(atom, Call) and _holds(atom.argument, inner))


def _squeezed(label: str) -> str:
    return "".join(label.split())
