"""Making and finding subclasses of ``equinox.Module``."""

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

T = TypeVar("T")

# The named arrays, numbers and texts of a saved file.
Fields = dict[str, Any]


def unchecked(kind: type[T], **fields: Any) -> T:
    """An instance with these fields, past a constructor that would check or normalise them."""
    declared = dataclasses.fields(kind)  # type: ignore[arg-type]
    defaults = {f.name: f.default for f in declared if f.default is not dataclasses.MISSING}
    instance = object.__new__(kind)
    vars(instance).update(defaults | fields)
    return instance


def replaced(module: T, **fields: Any) -> T:
    """An `unchecked` copy with other values for some fields, which may be static."""
    return unchecked(type(module), **(vars(module) | fields))


def subclasses(kind: type) -> Iterator[Any]:
    """Every class below ``kind``, with cwb's own before any that a user defines."""
    direct: list[type] = kind.__subclasses__()
    yield from direct
    for child in direct:
        yield from subclasses(child)


def saved_fields(module: Any, prefix: str) -> Fields:
    """A module's own fields, under names that cannot clash with the rest of a file."""
    return {prefix + f.name: getattr(module, f.name) for f in dataclasses.fields(module)}


def from_saved_fields(kind: Any, fields: Fields, prefix: str) -> Any:
    """The module that `saved_fields` came from."""
    saved = {f.name: fields[prefix + f.name] for f in dataclasses.fields(kind)}
    return kind(**{name: array if array.ndim else array.item() for name, array in saved.items()})
