"""The array that `from_table` returns, whose names follow its columns and sizes its rows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class _Rows(NamedTuple):
    """What is known of each row's group."""

    sizes: np.ndarray | None = None
    groups: np.ndarray | None = None


def _rearranging(name: str, *, chooses_rows: bool = False) -> Any:
    """The array method of this name, which moves cells without changing them."""

    def method(self: "Predictors", *args: Any, **options: Any) -> Any:
        def move(array: np.ndarray) -> Any:
            return getattr(array, name)(*args, **options)

        if options.get("out") is not None:
            return move(np.asarray(self))
        return self._rearranged(move, chooses_rows=chooses_rows)

    method.__name__ = name
    return method


class Predictors(np.ndarray):
    """A float64 array of shape (n,) or (n, p), with its columns' `names` and its rows' `sizes`.

    Each of `names`, `sizes` and `groups` is None after an operation that it cannot follow.
    """

    # NumPy makes views and copies with these defaults, so an unforeseen operation passes nothing.
    names: tuple[str, ...] | None = None
    _rows = _Rows()
    _seen: np.ndarray | None = None

    @classmethod
    def named(
        cls,
        values: np.ndarray,
        names: Sequence[str] | None,
        sizes: np.ndarray | None = None,
        groups: np.ndarray | None = None,
    ) -> "Predictors":
        predictors = np.asarray(values).view(cls)
        predictors._describe(names, _Rows(sizes, groups))
        return predictors

    @property
    def sizes(self) -> np.ndarray | None:
        """The sample size of each row's group, in float64."""
        return self._known().sizes

    @property
    def groups(self) -> np.ndarray | None:
        """Each row's id under ``group=``, or a tuple of them for several columns."""
        return self._known().groups

    def _describe(self, names: Sequence[str] | None, rows: _Rows) -> None:
        self.names = None if names is None else tuple(names)
        self._rows, self._seen = rows, np.array(self)

    def _known(self) -> _Rows:
        # Sorting and shuffling in place can go through any view, so only the values reveal them.
        if self._seen is None or _is_reordered(np.asarray(self), self._seen):
            return _Rows()
        return self._rows

    def _rearranged(self, move: Callable[[np.ndarray], Any], *, chooses_rows: bool) -> Any:
        """Apply `move` to the values, and to the cells' numbers to see where each one went."""
        values = move(np.asarray(self))
        if not isinstance(values, np.ndarray) or not {self.ndim, values.ndim} <= {1, 2}:
            return values
        if not self.size or not (chooses_rows or len(values) == len(self)):
            return values.view(Predictors)
        numbers = np.empty_like(self, np.intp, subok=False)
        numbers[...] = np.arange(self.size).reshape(self.shape)
        width = self.size // len(self)
        row, column = np.divmod(_as_matrix(move(numbers)), width)
        if not row.shape[1] or (row != row[:, :1]).any():
            return values.view(Predictors)
        names = None
        if self.names is not None and len(self.names) == width and (column == column[:1]).all():
            if len(values):
                names = [self.names[position] for position in column[0]]
            elif column.shape[1] == width:
                names = list(self.names)
        rows = (None if each is None else each[row[:, 0]] for each in self._known())
        return Predictors.named(values, names, *rows)

    def __getitem__(self, index: Any) -> Any:
        first = index[0] if isinstance(index, tuple) and index else index
        if _is_position(first):
            return super().__getitem__(index)
        return self._rearranged(lambda array: array[index], chooses_rows=True)

    def __setitem__(self, index: Any, value: Any) -> None:
        # Rows brought from elsewhere belong to other groups.
        if isinstance(value, Predictors) and value.sizes is not None:
            replaced = self[index]
            if isinstance(replaced, Predictors) and replaced.sizes is not None:
                own = zip(self._rows, _common_rows([replaced, value]), strict=True)
                self._rows = _Rows(*(None if same is None else each for each, same in own))
        super().__setitem__(index, value)

    def take(self, indices: Any, axis: Any = None, out: Any = None, mode: Any = "raise") -> Any:
        is_one_row = np.ndim(indices) == 0 and axis in (0, -self.ndim)
        if out is not None or is_one_row:
            return np.asarray(self).take(indices, axis, out, mode)
        return self._rearranged(
            lambda array: array.take(indices, axis, None, mode), chooses_rows=True
        )

    compress = _rearranging("compress", chooses_rows=True)
    repeat = _rearranging("repeat", chooses_rows=True)
    copy = _rearranging("copy")
    flatten = _rearranging("flatten")
    ravel = _rearranging("ravel")
    reshape = _rearranging("reshape")
    squeeze = _rearranging("squeeze")

    def astype(self, *args: Any, **options: Any) -> Any:
        values = np.asarray(self).astype(*args, **options)
        keeps = options.get("subok", True)
        return Predictors.named(values, self.names, *self._known()) if keeps else values

    def round(self, decimals: Any = 0, out: Any = None) -> Any:
        values = np.asarray(self).round(decimals, out)
        return values if out is not None else _computed(values, [self])

    def __copy__(self) -> "Predictors":
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> "Predictors":
        return self.copy("K")

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictors.named, (np.asarray(self), self.names, *self._known())

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        is_elementwise = method == "__call__" and ufunc.signature is None
        operands = inputs if is_elementwise else ()
        targets = options.get("out", ())
        # Found first, since writing to a target may change an operand.
        written = [_common_rows(_spanning(operands, target)) for target in targets]
        plain = {name: _plain(value) for name, value in options.items()}
        found = getattr(ufunc, method)(*_plain(inputs), **plain)
        results = list(found) if isinstance(found, tuple) else [found]
        for position, result in enumerate(results):
            if not targets or targets[position] is None:
                results[position] = _computed(result, operands)
                continue
            results[position] = target = targets[position]
            if isinstance(target, Predictors):
                target._describe(None, written[position])
        return tuple(results) if isinstance(found, tuple) else results[0]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.delete, np.roll) and args and args[0] is self:
            rest = _plain(args[1:])
            return self._rearranged(
                lambda array: function(array, *rest, **options), chooses_rows=True
            )
        result = super().__array_function__(function, types, args, options)
        if function is np.where and len(args) == 3:
            return _computed(result, args[1:])
        if function in _JOINS and args and options.get("out") is None:
            axis = args[1] if len(args) > 1 else options.get("axis", _JOINS[function])
            return _joined(result, list(args[0]), axis, adds_axis=function is np.stack)
        return result


_JOINS = {np.column_stack: 1, np.hstack: 1, np.vstack: 0, np.concatenate: 0, np.stack: 0}


def _is_position(index: Any) -> bool:
    is_scalar = isinstance(index, int | np.integer) or getattr(index, "shape", None) == ()
    return is_scalar and np.asarray(index).dtype.kind in "iu"


def _as_matrix(array: np.ndarray) -> np.ndarray:
    return array[:, None] if array.ndim == 1 else array


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return np.asarray(value) if isinstance(value, Predictors) else value


def _is_reordered(values: np.ndarray, seen: np.ndarray) -> bool:
    """Whether the shape has changed, or a column holds its old values in another order."""
    if values.shape != seen.shape or values.ndim not in (1, 2):
        return True
    if values.tobytes() == seen.tobytes():
        return False
    return any(
        now.tobytes() != before.tobytes() and np.sort(now).tobytes() == np.sort(before).tobytes()
        for now, before in zip(_as_matrix(values).T, _as_matrix(seen).T, strict=True)
    )


def _common_rows(arrays: Sequence[Predictors]) -> _Rows:
    """What all the arrays that know their rows agree on."""
    known = [rows for rows in map(Predictors._known, arrays) if rows.sizes is not None]
    agreed = (
        first if all(np.array_equal(first, other) for other in others) else None
        for first, *others in zip(*known, strict=True)
    )
    rows = _Rows(*agreed)
    return _Rows() if rows.sizes is None else rows


def _spanning(operands: Sequence[Any], result: Any) -> list[Predictors]:
    """The operands whose rows are the result's, and not broadcast along them."""
    shape = np.shape(result)
    return [
        each
        for each in operands
        if isinstance(each, Predictors) and each.ndim == len(shape) and each.shape[:1] == shape[:1]
    ]


def _with_rows(result: Any, names: Sequence[str] | None, rows: _Rows) -> Any:
    is_numbers = type(_plain(result)) is np.ndarray and result.dtype.kind == "f"
    if not is_numbers or result.ndim not in (1, 2):
        return result
    return Predictors.named(result, names, *rows)


def _computed(result: Any, operands: Sequence[Any]) -> Any:
    """An elementwise result, which has its operands' rows but columns of a new meaning."""
    spanning = _spanning(operands, result)
    return _with_rows(result, None, _common_rows(spanning)) if spanning else result


def _joined(result: Any, parts: list[Any], axis: int | None, *, adds_axis: bool) -> Any:
    """The result of putting arrays side by side, or one below another."""
    if axis is None or np.ndim(result) not in (1, 2):
        return result
    own = [part for part in parts if isinstance(part, Predictors)]
    names = [part.names for part in own if part.names is not None]
    is_named = len(names) == len(parts)
    if result.ndim == 2 and axis % 2 == 1:
        beside = [name for each in names for name in each] if is_named else None
        return _with_rows(result, beside, _common_rows(own))
    if adds_axis or len(own) < len(parts) or any(part.ndim != result.ndim for part in own):
        return result
    stacked = (
        None if any(each is None for each in field) else np.concatenate(field)
        for field in zip(*map(Predictors._known, own), strict=True)
    )
    return _with_rows(
        result, names[0] if is_named and len(set(names)) == 1 else None, _Rows(*stacked)
    )
