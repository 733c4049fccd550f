"""The predictor that a name in a formula means."""

import dataclasses

import numpy as np

from cwb.phrases import listed
from cwb.predictors.columns import folded, matches, suggestion
from cwb.predictors.formulas.calls import Atom, Call
from cwb.predictors.names import terms
from cwb.predictors.years import date_unit


@dataclasses.dataclass(frozen=True)
class Scope:
    """The names of x's columns, and those among them that are known to hold dates."""

    names: tuple[str, ...]
    dated: tuple[str, ...] = ()

    @property
    def predictors(self) -> dict[str, list[int]]:
        """Each predictor's columns."""
        return terms(self.names, len(self.names))

    def columns(self, name: str) -> list[int]:
        """The columns of a resolved name, which may be that of one level's indicator."""
        return self.predictors.get(name) or [self.names.index(name)]

    def owner(self, name: str) -> str:
        """The predictor to which a resolved name belongs."""
        column = self.columns(name)[0]
        return next(owner for owner, own in self.predictors.items() if column in own)

    def find(self, word: str) -> str | None:
        """The predictor or indicator that a word names, if any."""
        from cwb.predictors.dates import SUFFIX_OF_PERIOD

        known = list(dict.fromkeys([*self.predictors, *self.names]))
        found = matches(word, known) or [
            place for end in SUFFIX_OF_PERIOD.values() for place in matches(word + end, known)
        ]
        if len(found) > 1:
            raise ValueError(f"{word!r} could be any of {listed(known[j] for j in found)}.")
        if found and self.names.count(known[found[0]]) > 1:
            raise ValueError(f"x has several columns called {word!r}. Give them different names.")
        return known[found[0]] if found else None

    def resolve(self, atom: Atom) -> Atom:
        """An atom in the predictors' own names, so that two spellings of it are equal."""
        if isinstance(atom, str):
            return self.find(atom) or self._part_of_date(atom)
        inner = self.resolve(atom.argument)
        if isinstance(inner, str) and len(self.columns(inner)) > 1:
            if atom.function == "C":
                return inner
            raise ValueError(f"{atom} needs numbers, but {inner!r} is categorical.")
        if atom.function == "month" and inner in self._months():
            return inner
        if atom.function in ("year", "month") and isinstance(inner, Call):
            raise ValueError(f"{atom.function}() takes a date, not {inner}.")
        return Call(atom.function, inner, atom.settings)

    def _months(self) -> list[str]:
        from cwb.predictors.dates import SUFFIX_OF_PERIOD

        return [name for name in self.names if name.endswith(SUFFIX_OF_PERIOD["monthofyear"])]

    def _part_of_date(self, word: str) -> Atom:
        part = folded(word)
        hint = suggestion(word, self.predictors, "predictors")
        if part in ("year", "month"):
            found: list[Atom] = [Call(part, name) for name in self.dated]
            found += self._months() * (part == "month")
            if len(found) == 1:
                return found[0]
            hint = (
                f"Write {' or '.join(map(str, found))}."
                if found
                else f"{hint} For the {part} of a predictor v that holds dates, write {part}(v)."
            )
        raise ValueError(f"The formula has {word!r}, which is not a predictor. {hint}")


def dated_names(names: tuple[str, ...], x: np.ndarray) -> tuple[str, ...]:
    """The columns whose values can hardly be anything but dates."""
    near = (x.min(axis=0) >= 1000) & (x.max(axis=0) < 3000)
    return tuple(names[j] for j in np.flatnonzero(near) if date_unit(np.unique(x[:, j]).tolist()))
