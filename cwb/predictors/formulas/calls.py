"""The functions of the language, and the checks of one call."""

import dataclasses
import re
from collections.abc import Sequence

from cwb.limits import MAX_FORMULA_OF_SETTING
from cwb.predictors.columns import suggestion

# A name that needs no backticks. Any non-ASCII character counts, since \w misses accent marks.
WORD = r"(?:[A-Za-z_]|[^\s\0-\x7f])(?:[\w.]|[^\s\0-\x7f])*"

# Each function's settings, with their defaults.
_SETTINGS: dict[str, dict[str, int | None]] = {
    "poly": {"degree": None},
    "spline": {"df": None},
    "harmonic": {"period": None, "count": 1},
    **{name: {} for name in ("log", "sqrt", "C", "year", "month")},
}
# The functions that give a single column, and so can be nested, as in poly(log(v), 2).
TRANSFORMS = ("log", "sqrt", "year", "month")
_SYNONYMS = {
    **{f"{module}.{name}": name for module in ("np", "numpy", "jnp") for name in ("log", "sqrt")},
    **dict.fromkeys(("factor", "as.factor"), "C"),
    "ns": "spline",
    "ln": "log",
}
ARITHMETIC_ADVICE = (
    "Write poly(v, 2) for v and its square, and a:b for a product; compute anything else as a "
    "column of x."
)
_ADVICE = {
    "I": ARITHMETIC_ADVICE,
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


# One factor of a term: a call, or a predictor's name.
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


def checked_call(word: str, variable: Atom | None, given: Sequence[tuple[str, float]]) -> Call:
    """The call of the function ``word``, with settings that are named or have ``""`` as name."""
    function = _function(word)
    defaults = _SETTINGS[function]
    usage = f"{function}({', '.join(['v', *defaults])})"
    positional = [value for name, value in given if not name]
    if variable is None or len(positional) > len(defaults):
        raise ValueError(f"{function}() has the wrong number of arguments. Write {usage}.")
    values = dict(zip(defaults, positional, strict=False))
    for name, value in (each for each in given if each[0]):
        if name in values or name not in defaults:
            fault = f"is given {name} twice" if name in values else f"has no argument {name!r}"
            raise ValueError(f"{function}() {fault}. Write {usage}.")
        values[name] = value
    settings = []
    for name, default in defaults.items():
        if (setting := values.get(name, default)) is None:
            raise ValueError(f"{function}() needs its {name}. Write {usage}.")
        settings.append(_checked(setting, name, usage))
    allowed = {"year": (), "month": (), "C": ("year", "month")}.get(function, TRANSFORMS)
    if isinstance(variable, Call) and variable.function not in allowed:
        takes = " or ".join(["a predictor", *(f"{name}()" for name in allowed)])
        raise ValueError(f"{function}() cannot take {variable}. It takes {takes}.")
    return Call(function, variable, tuple(settings))


def _function(word: str) -> str:
    name = _SYNONYMS.get(word, word)
    if name in _SETTINGS:
        return name
    hint = _ADVICE.get(word.rpartition(".")[2]) or (
        f"{suggestion(word, _SETTINGS, 'functions')} A name with brackets goes in backticks."
    )
    raise ValueError(f"A formula has no function {word}(). {hint}")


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
