"""The x that `from_table` returns: a schema follows its columns, and sizes and ids its rows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cwb.predictors.schema import Schema


class _RowFacts(NamedTuple):
    sizes: np.ndarray | None = None
    groups: np.ndarray | None = None


def _following(name: str) -> Any:
    """Wrap the array method ``name``, which only moves cells, so that schema and sizes follow."""

    def method(self: "Predictors", *args: Any, **options: Any) -> Any:
        if options.get("out") is not None:
            return getattr(np.asarray(self), name)(*args, **options)
        return self._moved(lambda array: getattr(array, name)(*args, **options))

    return method


class Predictors(np.ndarray):
    """A float64 array of shape (n,) or (n, p), with a `schema`, and its rows' `sizes` and `groups`.

    These attributes become ``None`` after an operation that changes what the rows or columns mean.
    The responses carry their own sizes, so no statistic depends on the sizes here.
    """

    # A view or copy made by NumPy gets these defaults, so an unforeseen operation drops the
    # metadata.
    schema: Schema | None = None
    _facts = _RowFacts()
    _described: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        schema: Schema | None,
        sizes: np.ndarray | None = None,
        groups: np.ndarray | None = None,
    ) -> "Predictors":
        x = np.asarray(values).view(cls)
        x.schema, x._facts, x._described = schema, _RowFacts(sizes, groups), np.array(values)
        return x

    @property
    def names(self) -> tuple[str, ...] | None:
        """The name of each column."""
        return None if self.schema is None else self.schema.given_names

    @property
    def sizes(self) -> np.ndarray | None:
        """The sample size of each row's group, in float64."""
        return self._row_facts().sizes

    @property
    def groups(self) -> np.ndarray | None:
        """Each row's id under ``group=``, or a tuple of them for several columns."""
        return self._row_facts().groups

    def _row_facts(self) -> _RowFacts:
        # Drop the sizes and ids if the rows were sorted or shuffled in place. Any view can do that
        # unseen, so compare the values with the stored copy.
        if self._described is None or self._described.shape != self.shape:
            return _RowFacts()
        now, before = _as_matrix(np.asarray(self)), _as_matrix(self._described)
        is_reordered = (now != before).any(0) & (np.sort(now, 0) == np.sort(before, 0)).all(0)
        return _RowFacts() if is_reordered.any() else self._facts

    def _moved(self, move: Callable[[np.ndarray], Any]) -> Any:
        """Apply ``move`` to the values, and to the cells' indices to see where each cell went."""
        values = move(np.asarray(self))
        if not self.size or not {self.ndim, np.ndim(values)} <= {1, 2}:
            return values
        width, numbers = self.size // len(self), np.empty_like(self, np.intp, subok=False)
        numbers[...] = np.arange(self.size).reshape(self.shape)
        rows, columns = np.divmod(_as_matrix(move(numbers)), width)
        keeps_rows, keeps_columns = (rows == rows[:, :1]).all(), (columns == columns[:1]).all()
        if not (rows.shape[1] and keeps_rows and keeps_columns):
            return values
        schema = self.schema and self.schema.take(columns[0] if len(values) else range(width))
        facts = (None if each is None else each[rows[:, 0]] for each in self._row_facts())
        return Predictors.of(values, schema, *facts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):  # Fast path, or a loop over rows takes n² steps.
            return np.asarray(self)[index]
        return self._moved(lambda array: array[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        # Drop the sizes and ids if the assigned rows come from other groups.
        if getattr(value, "sizes", None) is not None and isinstance(self[index], Predictors):
            is_same = _shared_facts([self[index], value]).sizes is not None
            self._facts = self._facts if is_same else _RowFacts()
        super().__setitem__(index, value)

    compress, copy, flatten, ravel = map(_following, ("compress", "copy", "flatten", "ravel"))
    repeat, reshape, squeeze, take = map(_following, ("repeat", "reshape", "squeeze", "take"))

    def astype(self, *args: Any, **options: Any) -> Any:
        values = np.asarray(self).astype(*args, **options)
        is_subclass = options.get("subok", True)
        return Predictors.of(values, self.schema, *self._row_facts()) if is_subclass else values

    def round(self, decimals: Any = 0, out: Any = None) -> Any:
        values = np.asarray(self).round(decimals, out)
        return values if out is not None else _elementwise(values, [self])

    def __copy__(self) -> "Predictors":
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> "Predictors":
        return self.copy("K")

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictors.of, (np.asarray(self), self.schema, *self._row_facts())

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """NumPy passes each ufunc's result here, with the ufunc's arguments as ``context``."""
        if return_scalar:
            return array[()]
        is_elementwise = context is not None and context[0].signature is None
        if array is self:  # changed in place
            self.schema, self._described = None, np.array(self)
            return self
        return _elementwise(np.asarray(array), context[1] if is_elementwise else ())

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.delete, np.roll) and args and args[0] is self:
            rest = [np.asarray(each) if isinstance(each, Predictors) else each for each in args[1:]]
            return self._moved(lambda array: function(array, *rest, **options))
        result = super().__array_function__(function, types, args, options)
        if function is np.where and len(args) == 3:
            return _elementwise(result, args[1:])
        if function in _JOINS and args and options.get("out") is None:
            return _joined(result, list(args[0]))
        return result


_JOINS = (np.column_stack, np.hstack, np.vstack, np.concatenate, np.stack)


def _as_matrix(array: np.ndarray) -> np.ndarray:
    return array[:, None] if array.ndim == 1 else array


def _shared_facts(arrays: Sequence[Predictors]) -> _RowFacts:
    """The rows' sizes and ids, if all the arrays that have them agree."""
    first, *others = [x._row_facts() for x in arrays if x.sizes is not None] or [_RowFacts()]
    pairs = (pair for other in others for pair in zip(first, other, strict=True))
    agree = all(np.array_equal(np.asarray(a), np.asarray(b)) for a, b in pairs)
    return first if agree else _RowFacts()


def _elementwise(result: np.ndarray, operands: Sequence[Any]) -> Any:
    """Give an elementwise result its operands' sizes and ids, but no schema."""
    aligned = [
        x
        for x in operands
        if isinstance(x, Predictors) and x.ndim == result.ndim and x.shape[:1] == result.shape[:1]
    ]
    if not aligned or result.dtype.kind != "f" or result.ndim not in (1, 2):
        return result
    return Predictors.of(result, None, *_shared_facts(aligned))


def _joined(result: np.ndarray, parts: list[Any]) -> Any:
    """Give joined arrays (side by side, or stacked) the schema, sizes and ids of their parts."""
    if result.dtype.kind != "f" or not all(np.ndim(each) in (1, 2) for each in (result, *parts)):
        return result
    described = [part for part in parts if isinstance(part, Predictors)]
    schemas = [x.schema for x in described if x.schema and x.schema.is_named]
    is_named, matrices = len(schemas) == len(parts), [_as_matrix(np.asarray(p)) for p in parts]
    if all(len(m) == len(result) for m in matrices) and np.array_equal(np.hstack(matrices), result):
        schema = Schema(tuple(c for each in schemas for c in each.columns)) if is_named else None
        return Predictors.of(result, schema, *_shared_facts(described))
    if len(described) < len(parts) or any(x.shape[1:] != result.shape[1:] for x in described):
        return result
    facts = (
        None if any(each is None for each in field) else np.concatenate(field)
        for field in zip(*(x._row_facts() for x in described), strict=True)
    )
    return Predictors.of(
        result, schemas[0] if is_named and len(set(schemas)) == 1 else None, *facts
    )
