"""What the names in a formula mean, and which terms a name stands for in a test."""

import re
from collections.abc import Sequence

from cwb.phrases import listed
from cwb.predictors.columns import folded
from cwb.predictors.formulas.algebra import Product, product_label
from cwb.predictors.formulas.calls import Atom, Call, label_of, unwrapped
from cwb.predictors.formulas.syntax import parse
from cwb.predictors.schema import Schema


def resolve(atom: Atom, schema: Schema) -> Atom:
    """An atom in the predictors' own names, so that two spellings of it are equal."""
    if isinstance(atom, str):
        if folded(atom) in ("year", "month") and schema.find(atom) is None:
            return _part_of_date(folded(atom), schema)
        return schema.resolve(atom, "The formula").name
    inner = resolve(atom.argument, schema)
    predictor = schema.resolve(inner) if isinstance(inner, str) else None
    if predictor and predictor.levels:
        if atom.function == "C":
            return inner
        raise ValueError(f"{atom} needs numbers, but {inner!r} is categorical.")
    if predictor and atom.function == "month" and predictor.period == "monthofyear":
        return inner
    if atom.function in ("year", "month") and isinstance(inner, Call):
        raise ValueError(f"{atom.function}() takes a date, not {inner}.")
    return Call(atom.function, inner, atom.settings)


def _part_of_date(part: str, schema: Schema) -> Atom:
    """The bare word ``year`` or ``month``, where one predictor is a date that has it."""
    meanings: list[Atom] = [Call(part, each.name) for each in schema.predictors if each.date_unit]
    if part == "month":
        meanings += [each.name for each in schema.predictors if each.period == "monthofyear"]
    if len(meanings) == 1:
        return meanings[0]
    hint = f"For the {part} of a predictor v that holds dates, write {part}(v)."
    if meanings:
        hint = f"Write {' or '.join(map(str, meanings))}."
    raise ValueError(
        f"The formula has {part!r}, but the predictors are "
        f"{listed(each.name for each in schema.predictors)}. {hint}"
    )


def predictor_of(atom: Atom, schema: Schema) -> str:
    """The name of the predictor that a resolved atom is made from."""
    return schema.owner(schema.resolve(unwrapped(atom)[0]).columns[0]).name


def selected_terms(name: str, terms: Sequence[Product], schema: Schema) -> list[int]:
    """The positions of the terms that have a factor for every part of ``name``."""
    if not isinstance(name, str):
        raise TypeError(f"A term is named by text such as 'age:sex', got {type(name).__name__}")
    atoms = list(dict.fromkeys(atom for term in terms for atom in term))
    # Split at the colons outside backticks: those with an even number of backticks after them.
    parts = [name] if schema.find(name) else re.split(r":(?=[^`]*(?:`[^`]*`[^`]*)*$)", name)
    wanted = [_meant(part.strip(), atoms, schema) for part in parts]
    positions = [
        place
        for place, term in enumerate(terms)
        if all(each.intersection(term) for each in wanted)
        and len(set(term) & set().union(*wanted)) >= len(wanted)
    ]
    if not positions:
        predictors = dict.fromkeys(predictor_of(atom, schema) for atom in atoms)
        raise ValueError(
            f"The formula has no predictor or term {name!r}. Its predictors are "
            f"{listed(predictors, most=20)}, and its terms are "
            f"{listed(map(product_label, terms), most=20)}."
        )
    return positions


def _meant(part: str, atoms: list[Atom], schema: Schema) -> set[Atom]:
    """The formula's factors that are made from ``part``, which names a predictor or a call."""
    if named := schema.find(part.strip("`")):
        return {a for a in atoms if named.name in (unwrapped(a)[0], predictor_of(a, schema))}
    # Match the printed label before parsing, since a label may show a rounded period.
    meant = next((atom for atom in atoms if _squeezed(label_of(atom)) == _squeezed(part)), None)
    if meant is None:
        try:
            tree = parse(part)
            meant = resolve(tree, schema) if isinstance(tree, Call | str) else None
        except ValueError:
            return set()
    # Include nested uses: month(date) also selects C(month(date)).
    return {atom for atom in atoms if _holds(atom, meant)}


def _holds(atom: Atom, inner: Atom | None) -> bool:
    return atom == inner or (isinstance(atom, Call) and _holds(atom.argument, inner))


def _squeezed(label: str) -> str:
    return "".join(label.split())
