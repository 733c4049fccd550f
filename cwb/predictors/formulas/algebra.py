"""Multiplying a formula out into its terms, by R's rules."""

from collections.abc import Callable, Iterable

from cwb.limits import MAX_FORMULA_FACTORS_IN_TERM, MAX_FORMULA_TERMS
from cwb.predictors.columns import folded
from cwb.predictors.formulas.calls import Atom, label_of
from cwb.predictors.formulas.syntax import Operation, Tree, parse

# A term, as the tuple of its factors. The constant term is the empty tuple.
Product = tuple[Atom, ...]

_CONSTANT = "A formula cannot drop the constant with -1 or +0: the weights need it to sum to 1."


def check_formula(text: str) -> None:
    """Raise if a formula is wrong whatever the data.

    >>> check_formula("spline(age, df=4) * sex")
    >>> check_formula("age^2")
    Traceback (most recent call last):
    ValueError: In a formula, age times itself is only age. For powers, write poly(age, 2).
    """
    products(text, lambda atom: atom)


def products(text: str, resolve: Callable[[Atom], Atom]) -> list[Product]:
    """A formula's terms but the constant, lowest order first, with each atom resolved."""
    expanded = sorted(filter(None, _expand(parse(text), resolve)), key=len)
    if not expanded:
        raise ValueError(f"The formula {text!r} has no term but the constant.")
    return expanded


def product_label(product: Product) -> str:
    """A term as it is shown."""
    return ":".join(map(label_of, product))


def _expand(tree: Tree, resolve: Callable[[Atom], Atom]) -> list[Product]:
    if isinstance(tree, float):
        if tree == 1:
            return [()]
        lone = f"The number {tree:g} is not a term. A name that is a number goes in backticks."
        raise ValueError(lone if tree else _CONSTANT)
    if not isinstance(tree, Operation):
        return [(resolve(tree),)]
    left = _expand(tree.operands[0], resolve) if len(tree.operands) == 2 else []
    if tree.symbol in ("^", "**"):
        return _power(left, tree.operands[1])
    if tree.symbol == "/":
        raise ValueError(
            "A formula has no '/'. Write a + a:b for b within a; compute a ratio as a column of x."
        )
    right = _expand(tree.operands[-1], resolve)
    if tree.symbol == "+":
        return _distinct(left + right)
    if tree.symbol == "-":
        return _without(left, right)
    if left == right:
        _refuse_square(left, 2)
    return _distinct((left + right) * (tree.symbol == "*") + _crossed(left, right))


def _distinct(terms: Iterable[Product]) -> list[Product]:
    unique: dict[frozenset[Atom], Product] = {}
    for term in terms:
        unique.setdefault(frozenset(term), term)
        if len(unique) > MAX_FORMULA_TERMS:
            raise ValueError(f"A formula multiplies out to at most {MAX_FORMULA_TERMS} terms.")
        if len(term) > MAX_FORMULA_FACTORS_IN_TERM:
            raise ValueError(
                f"A term has at most {MAX_FORMULA_FACTORS_IN_TERM} factors, but "
                f"{product_label(term)} has more."
            )
    return list(unique.values())


def _crossed(left: list[Product], right: list[Product]) -> list[Product]:
    return _distinct(tuple(dict.fromkeys(one + other)) for one in left for other in right)


def _power(base: list[Product], exponent: Tree) -> list[Product]:
    if not (isinstance(exponent, float) and exponent >= 1 and exponent.is_integer()):
        raise ValueError(
            "A formula's power is a whole number from 1, as in (a + b + c)^2 for all pairs. For "
            "a predictor's powers, write poly(v, degree) or sqrt(v)."
        )
    if exponent > 1:
        _refuse_square(base, int(exponent))
    expanded = base
    for _ in range(min(int(exponent) - 1, MAX_FORMULA_FACTORS_IN_TERM)):
        expanded = _distinct(expanded + _crossed(expanded, base))
    return expanded


def _refuse_square(terms: list[Product], degree: int) -> None:
    """Refuse age^2 and age:age. R reads both as age, which is never what the writer meant."""
    if len(terms) == 1 and terms[0]:
        label = product_label(terms[0])
        raise ValueError(
            f"In a formula, {label} times itself is only {label}. For powers, write "
            f"poly({label if len(terms[0]) == 1 else 'v'}, {degree})."
        )


def _without(terms: list[Product], dropped: list[Product]) -> list[Product]:
    if () in dropped:
        raise ValueError(_CONSTANT)
    # Ignore letter case, since `check_formula` does not know the predictors' names.
    if dropped and not set(map(_folded, terms)) & set(map(_folded, dropped)):
        raise ValueError(
            f"The formula removes {product_label(dropped[0])}, which is not among the terms "
            "before it. Compute a difference as a column of x."
        )
    gone = set(map(frozenset, dropped))
    return [term for term in terms if frozenset(term) not in gone]


def _folded(term: Product) -> frozenset[str]:
    return frozenset(map(folded, term))
