"""A formula's text as a tree, by recursive descent. Nothing in it is ever run as code.

From the loosest operator to the tightest, as in R::

    sum      = product (("+" | "-") product)*
    product  = crossing (("*" | "/") crossing)*
    crossing = power (":" power)*
    power    = primary (("^" | "**") primary)*
    primary  = name | name "(" arguments ")" | number | "(" sum ")" | ("+" | "-") primary
"""

import dataclasses
import itertools
import math
import re

from cwb.limits import MAX_FORMULA_CHARACTERS, MAX_FORMULA_NESTING, MAX_FORMULA_OPERATORS
from cwb.predictors.formulas.calls import ARITHMETIC_ADVICE, WORD, Atom, Call, checked_call

_TOKEN = re.compile(
    rf"`(?P<quoted>[^`]+)`|(?P<word>{WORD})"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<mark>\*\*|[-+*:^/(),=])|(?P<other>\S)"
)
_PRECEDENCE = (("+", "-"), ("*", "/"), (":",), ("^", "**"))
_OPERATORS = tuple(itertools.chain(*_PRECEDENCE))
_BACKTICKS = "A name with spaces or signs goes in backticks."
_ADVICE = {
    "~": "A formula has no left-hand side, since the responses are y. Give only the terms.",
    "`": "A backtick is not closed, or encloses nothing.",
    ".": "Name each predictor.",
    "|": "There are no random effects or parts.",
    **dict.fromkeys("'\"", "Names take backticks, not quotes."),
}


@dataclasses.dataclass(frozen=True)
class Operation:
    """An operator with its one or two operands."""

    symbol: str
    operands: tuple["Tree", ...]


Tree = Operation | Atom | float


def parse(text: str) -> Tree:
    """The tree of a formula, whose calls have been checked."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be text such as 'age * sex', got {type(text).__name__}")
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise ValueError(f"A formula has at most {MAX_FORMULA_CHARACTERS:,} characters.")
    parser = _Parser(text.strip().removeprefix("~").strip())
    tree = parser.expression()
    parser.expect("end")
    return tree


class _Parser:
    """The tokens that are left, each as its kind and its text. A mark is its own kind."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, []
        for match in _TOKEN.finditer(text):
            if sign := match["other"]:
                advice = _ADVICE.get(sign, _BACKTICKS)
                raise ValueError(f"The formula {text!r} cannot have {sign!r} there. {advice}")
            name = match["quoted"] or match["word"]
            self.tokens.append(("name" if name else match["mark"] or "number", name or match[0]))
        _check_shape([kind for kind, _ in self.tokens], text)
        self.tokens.append(("end", ""))

    def accept(self, *kinds: str) -> str:
        """Take the next token if it is of one of these kinds, and give its text."""
        return self.tokens.pop(0)[1] if self.tokens[0][0] in kinds else ""

    def expect(self, kind: str) -> str:
        if self.tokens[0][0] != kind:
            raise ValueError(
                f"Cannot read the formula {self.text!r}: an operator, a comma or a term is missing "
                f"or out of place. {_BACKTICKS}"
            )
        return self.accept(kind)

    def expression(self, level: int = 0) -> Tree:
        if level == len(_PRECEDENCE):
            return self.primary()
        tree = self.expression(level + 1)
        while symbol := self.accept(*_PRECEDENCE[level]):
            tree = Operation(symbol, (tree, self.expression(level + 1)))
        return tree

    def primary(self) -> Tree:
        if sign := self.accept("+", "-"):
            return Operation(sign, (self.primary(),))
        if number := self.accept("number"):
            return float(number)
        if self.accept("("):
            tree = self.expression()
            self.expect(")")
            return tree
        name = self.expect("name")
        return self.call(name) if self.accept("(") else name

    def call(self, function: str) -> Call:
        arguments: list[tuple[str, Tree]] = []
        while not self.accept(")"):
            if arguments:
                self.expect(",")
            keyword = ""
            if self.tokens[1][0] == "=":
                keyword = self.expect("name")
                self.expect("=")
            arguments.append((keyword, self.expression()))
        keyword, variable = arguments.pop(0) if arguments else ("", None)
        if isinstance(variable, Operation | float):
            raise ValueError(
                f"A function in a formula takes a predictor, not arithmetic. {ARITHMETIC_ADVICE}"
            )
        settings = [(name, _value(tree)) for name, tree in arguments]
        return checked_call(function, None if keyword else variable, settings)


def _value(tree: Tree) -> float:
    """A number or a fraction such as 1/12; NaN for anything else."""
    if isinstance(tree, Operation) and tree.symbol == "/":
        return _value(tree.operands[0]) / (_value(tree.operands[1]) or math.nan)
    return tree if isinstance(tree, float) else math.nan


def _check_shape(kinds: list[str], text: str) -> None:
    if not kinds:
        raise ValueError("The formula is empty. Give terms such as 'age * sex'.")
    depths = list(itertools.accumulate((kind == "(") - (kind == ")") for kind in kinds))
    if min(depths) < 0 or depths[-1]:
        raise ValueError(f"The brackets in the formula {text!r} do not match.")
    if max(depths) > MAX_FORMULA_NESTING:
        raise ValueError(f"A formula's brackets nest at most {MAX_FORMULA_NESTING} deep.")
    if sum(kind in (*_OPERATORS, "(") for kind in kinds) > MAX_FORMULA_OPERATORS:
        raise ValueError(f"A formula has at most {MAX_FORMULA_OPERATORS} operators and brackets.")
    # Refuse two operators in a row, except "+ -1", which gets its own message later.
    for first, second, third in zip(kinds, kinds[1:], [*kinds[2:], ""], strict=False):
        if first in _OPERATORS and second in _OPERATORS and first + second + third != "+-number":
            raise ValueError(f"The formula {text!r} has {second!r} straight after {first!r}.")
