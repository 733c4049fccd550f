"""The functions of the language, and the reading of one call."""

import ast
import dataclasses
import math
import re
from collections.abc import Mapping

from cwb.limits import MAX_FORMULA_OF_SETTING
from cwb.predictors.columns import suggestion

# A name that needs no backticks. Combining accents are not \w, so all beyond ASCII counts.
WORD = r"(?:[A-Za-z_]|[^\s\0-\x7f])(?:[\w.]|[^\s\0-\x7f])*"

# Each function's settings, with their defaults.
_SETTINGS: dict[str, dict[str, int | None]] = {
    "poly": {"degree": None},
    "spline": {"df": None},
    "harmonic": {"period": None, "count": 1},
    **{name: {} for name in ("log", "sqrt", "C", "year", "month")},
}
# These give one number, so that another function can take them.
TRANSFORMS = ("log", "sqrt", "year", "month")
_SYNONYMS = {
    **{f"{module}.{name}": name for module in ("np", "numpy", "jnp") for name in ("log", "sqrt")},
    **dict.fromkeys(("factor", "as.factor"), "C"),
    "ns": "spline",
    "ln": "log",
}
_ARITHMETIC = (
    "Write poly(v, 2) for v and its square, and a:b for a product; compute anything else as a "
    "column of x."
)
_ADVICE = {
    "I": _ARITHMETIC,
    "Q": "Put the name in backticks.",
    **dict.fromkeys(("bs", "cr", "rcs", "s"), "Write spline(v, df) for a natural cubic spline."),
    **dict.fromkeys(("sin", "cos", "cc"), "Write harmonic(v, period, count) for a cycle."),
    **dict.fromkeys(("log2", "log10"), "Write log(v), which gives the same fit."),
    **dict.fromkeys(("scale", "center", "standardize"), "Write the predictor alone."),
}


@dataclasses.dataclass(frozen=True)
class Call:
    """A function of one predictor, which is a name, or of another call."""

    function: str
    argument: "Call | str"
    settings: tuple[float, ...] = ()

    def __str__(self) -> str:
        inner = self.argument
        if isinstance(inner, str) and not re.fullmatch(WORD, inner):
            inner = f"`{inner}`"
        settings = "".join(f", {setting:.12g}" for setting in self.settings)
        return f"{self.function}({inner}{settings})"


# What a term is a product of.
Atom = Call | str


def label_of(atom: Atom) -> str:
    """An atom as a term's label shows it."""
    return f"`{atom}`" if isinstance(atom, str) and ":" in atom else str(atom)


def unwrapped(atom: Atom) -> tuple[str, tuple[str, ...]]:
    """The name inside an atom, and the functions around it, innermost first."""
    if isinstance(atom, str):
        return atom, ()
    name, functions = unwrapped(atom.argument)
    return name, (*functions, atom.function)


def read_call(node: ast.expr, words: Mapping[str, str]) -> Call:
    """Check a call in Python's syntax tree, whose identifiers stand for these ``words``."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        raise ValueError(
            f"A function in a formula takes a predictor, not arithmetic. {_ARITHMETIC}"
        )
    function = _function(words[node.func.id])
    usage = f"{function}({', '.join(['v', *_SETTINGS[function]])})"
    if not 1 <= len(node.args) <= 1 + len(_SETTINGS[function]):
        raise ValueError(f"{function}() has the wrong number of arguments. Write {usage}.")
    first, *rest = node.args
    given = dict(zip(_SETTINGS[function], rest, strict=False))
    for keyword in node.keywords:
        name = words.get(keyword.arg or "", "**")
        if name in given or name not in _SETTINGS[function]:
            fault = f"is given {name} twice" if name in given else f"has no argument {name!r}"
            raise ValueError(f"{function}() {fault}. Write {usage}.")
        given[name] = keyword.value
    settings = []
    for name, default in _SETTINGS[function].items():
        value = _number(given[name]) if name in given else default
        if value is None:
            raise ValueError(f"{function}() needs its {name}. Write {usage}.")
        settings.append(_checked(value, name, usage))
    argument = words[first.id] if isinstance(first, ast.Name) else read_call(first, words)
    if isinstance(argument, Call):
        allowed = {"year": (), "month": (), "C": ("year", "month")}.get(function, TRANSFORMS)
        if argument.function not in allowed:
            takes = " or ".join(["a predictor", *(f"{name}()" for name in allowed)])
            raise ValueError(f"{function}() cannot take {argument}. It takes {takes}.")
    return Call(function, argument, tuple(settings))


def _function(word: str) -> str:
    name = _SYNONYMS.get(word, word)
    if name in _SETTINGS:
        return name
    hint = _ADVICE.get(word.rpartition(".")[2]) or (
        f"{suggestion(word, _SETTINGS, 'functions')} A name with brackets goes in backticks."
    )
    raise ValueError(f"A formula has no function {word}(). {hint}")


def _number(node: ast.expr) -> float:
    """A number or a fraction such as 1/12; NaN for anything else."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        return _number(node.left) / (_number(node.right) or math.nan)
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value < 1e30:
        return float(node.value)
    return math.nan


def _checked(value: float, name: str, usage: str) -> float:
    if name not in MAX_FORMULA_OF_SETTING:
        if not 1e-30 < value < 1e30:
            raise ValueError(f"The {name} in {usage} must be a positive number.")
        return value
    if not (1 <= value <= MAX_FORMULA_OF_SETTING[name] and value == int(value)):
        raise ValueError(
            f"The {name} in {usage} must be a whole number from 1 to "
            f"{MAX_FORMULA_OF_SETTING[name]}."
        )
    return int(value)
