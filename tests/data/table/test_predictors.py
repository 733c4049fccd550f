import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import train_test_split

from cwb.data.table.tables import group_table
from cwb.predictors.array import Predictors
from cwb.predictors.schema import Schema

NAMES = ("a", "b", "c")


def made(columns):
    """A cell's tens give its row, whose size is 100 more, and its units give its column."""
    values = 10.0 * np.arange(6)[:, None] + np.arange(columns)
    ids = np.array(list("uvwxyz"), object)
    values = values[:, 0] if columns == 1 else values
    return Predictors.of(
        values, Schema.from_names(NAMES[:columns], columns), 100.0 + np.arange(6), ids
    )


def check(x):
    cells = np.asarray(x).reshape(len(x), -1).astype(int)
    rows = cells[:, 0] // 10
    assert x.sizes.tolist() == (100 + rows).tolist()
    assert x.groups.tolist() == ["uvwxyz"[row] for row in rows]
    assert x.names == tuple(NAMES[column] for column in cells[0] % 10)


MOVES = [
    lambda x: x[[4, 0, 0, -1]],
    lambda x: x[np.arange(6) % 2 == 0],
    lambda x: x[pd.Series([3, 1])],
    lambda x: x[::-1],
    lambda x: x[2:3],
    lambda x: x[[5, 1], ...],
    lambda x: x.copy(),
    lambda x: x.astype(np.float32),
    lambda x: x.reshape(6, -1),
    lambda x: x.take([3, 1], axis=0),
    lambda x: np.take(x, [3, 1], 0),
    lambda x: np.delete(x, 2, axis=0),
    lambda x: np.roll(x, 2, axis=0),
    lambda x: np.repeat(x, 2, axis=0),
    np.flip,
    lambda x: np.concatenate([x[4:], x[:2]]),
    lambda x: np.column_stack([x, x]),
    lambda x: pickle.loads(pickle.dumps(x[::-1], protocol=5)),
    copy.copy,
    copy.deepcopy,
    lambda x: train_test_split(x, random_state=0)[0],
]


@pytest.mark.parametrize("columns", [1, 3])
def test_sizes_and_names_follow_the_cells(columns):
    for move in MOVES:
        check(move(made(columns)))
    assert made(columns)[:0].sizes.shape == (0,)


def test_columns_are_chosen_and_added():
    x, single = made(3), made(1)
    for each in [x[[3, 1], :], x[:, 0], x[::-1, 2], x[:, [2, 0]], x[np.ix_([4, 2], [1, 2])]]:
        check(each)
    for each in [single[:, None], single.reshape(-1, 1), x[:, 1:2].ravel(), x.take(1, axis=1)]:
        check(each)


@pytest.mark.parametrize("columns", [1, 3])
def test_arithmetic_keeps_the_sizes_and_drops_the_names(columns):
    x = made(columns)[::-1]
    shifted = x.copy()
    shifted -= 1900
    standard = (x - x.mean(axis=0)) / x.std(axis=0)
    joined = np.column_stack([x, x**2, np.ones(6)])
    edited = [np.round(x, 1), x.clip(0, 20), np.where(x > 9, x, 0), np.divmod(x, 7)[1]]
    for each in [x - 1900, np.log(x + 1), x * x, x - x[0], shifted, standard, joined, *edited]:
        assert each.names is None
        assert each.sizes.tolist() == [105, 104, 103, 102, 101, 100]
    assert type(x > 3) is np.ndarray
    assert type(x.sum()) is np.float64


def test_rows_that_cannot_be_followed_have_no_sizes():
    x, single = made(3), made(1)
    square = x[:3]
    lost = [square.T, square[0], square.take(0, axis=0), square.sum(axis=0), square @ square]
    lost += [x.ravel(), x.reshape(3, 6), x.reshape(-1, 1), single[None], single.cumsum()]
    lost += [single + single[::-1], np.diff(single), np.sort(single[::-1]), np.unique(single[::-1])]
    lost += [np.column_stack([single, single[::-1]]), np.append(single, 1), np.vstack([single] * 6)]
    assert [getattr(each, "sizes", None) for each in lost] == [None] * len(lost)


@pytest.mark.parametrize("columns", [1, 3])
def test_changes_in_place(columns):
    shuffled, ordered, overwritten = made(columns), made(columns)[::-1], made(columns)
    np.random.default_rng(0).shuffle(shuffled)
    ordered.sort(axis=0)
    overwritten[:2] = overwritten[4:]
    for each in (shuffled, ordered, overwritten):
        assert each.sizes is each.groups is (each + 1).sizes is each[:3].sizes is None
    edited = made(columns)
    edited[1:] -= 1900
    edited[0] = 7
    assert edited.sizes.tolist() == made(columns).sizes.tolist()


def test_sizes_are_counts_or_effective_sizes():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.integers(0, 4, 200), "w": rng.uniform(1, 9, 200)})
    frame["u"], frame["v"] = rng.normal(size=(2, 200))
    frame.loc[0, "u"], frame.loc[1, "v"] = np.nan, 1e5
    plain = group_table(frame, "t", "u").x.sizes
    assert plain.dtype == np.float64
    assert plain.tolist() == frame.groupby("t").u.count().tolist()

    table, kept = group_table(frame, "t", ["u", "v"], weight="w"), frame[2:].groupby("t").w
    np.testing.assert_allclose(table.x.sizes, kept.apply(lambda w: w.sum() ** 2 / (w @ w)))
    assert (table.sizes.tolist(), table.rows_used) == (kept.size().tolist(), 198)

    counts = {"t": [0] * 4 + [1] * 4, "age": [0, 5, 10, 15] * 2, "n": [5, 9, 2, 4, 7, 7, 8, 1]}
    assert group_table(counts, "t", "age", weight="n").x.sizes.tolist() == [20, 23]
