"""A formula's text as a tree.

formulaic's parser orders the operators and Python's reads the calls. Neither evaluates anything,
and neither sees a word of the user's: each is replaced by a placeholder first, which also lets a
predictor be called ``class`` or ``blood.pressure``.
"""

import ast
import dataclasses
import functools
import itertools
import re
from typing import Any

from cwb.limits import MAX_FORMULA_CHARACTERS, MAX_FORMULA_NESTING, MAX_FORMULA_OPERATORS
from cwb.predictors.formulas.calls import WORD, Atom, read_call

_TOKEN = re.compile(
    rf"`(?P<quoted>[^`]+)`|(?P<word>{WORD})|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<mark>\*\*|[-+*:^/(),=])|(?P<other>\S)"
)
_OPERATORS = ("+", "-", "*", ":", "^", "**", "/")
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
    return _parse(text.strip().removeprefix("~").strip())


@functools.lru_cache(maxsize=64)
def _parse(text: str) -> Tree:
    # Importing formulaic takes a fifth of a second.
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    tokens, words = _tokens(text)
    _check_shape(tokens, text)
    source = re.sub(r"(v\d+) \(", r"\1(", " ".join(tokens))
    try:
        return _tree(DefaultFormulaParser(include_intercept=False).get_ast(source), words)
    except (FormulaicError, SyntaxError):
        raise ValueError(
            f"Cannot read the formula {text!r}: an operator, a comma or a term is missing or out "
            f"of place. {_BACKTICKS}"
        ) from None


def _tokens(text: str) -> tuple[list[str], dict[str, str]]:
    """The tokens, with placeholders for words, and the word that each stands for."""
    if "~" in re.sub("`[^`]*`", "", text):
        raise ValueError(_ADVICE["~"])
    tokens: list[str] = []
    words: dict[str, str] = {}
    for found in _TOKEN.finditer(text):
        if sign := found["other"]:
            advice = _ADVICE.get(sign, _BACKTICKS)
            raise ValueError(f"The formula {text!r} cannot have {sign!r} there. {advice}")
        if word := found["quoted"] or found["word"]:
            tokens.append(f"v{len(words)}")
            words[tokens[-1]] = word
        else:
            tokens.append(found[0])
    return tokens, words


def _check_shape(tokens: list[str], text: str) -> None:
    if not tokens:
        raise ValueError("The formula is empty. Give terms such as 'age * sex'.")
    depths = list(itertools.accumulate((token == "(") - (token == ")") for token in tokens))
    if min(depths) < 0 or depths[-1]:
        raise ValueError(f"The brackets in the formula {text!r} do not match.")
    if max(depths) > MAX_FORMULA_NESTING:
        raise ValueError(f"A formula's brackets nest at most {MAX_FORMULA_NESTING} deep.")
    if sum(token in (*_OPERATORS, "(") for token in tokens) > MAX_FORMULA_OPERATORS:
        raise ValueError(f"A formula has at most {MAX_FORMULA_OPERATORS} operators and brackets.")
    # formulaic would merge these into one, and so hide a slip.
    for first, second, third in zip(tokens, tokens[1:], [*tokens[2:], ""], strict=False):
        if first in _OPERATORS and second in _OPERATORS and first + second + third != "+-1":
            raise ValueError(f"The formula {text!r} has {second!r} straight after {first!r}.")


def _tree(node: Any, words: dict[str, str]) -> Tree:
    if hasattr(node, "operator"):
        return Operation(node.operator.symbol, tuple(_tree(each, words) for each in node.args))
    if node is None:
        raise SyntaxError
    if node.token in words:
        return words[node.token]
    leaf = ast.parse(node.token, mode="eval").body
    return float(node.token) if isinstance(leaf, ast.Constant) else read_call(leaf, words)
