import numpy as np
import pytest

import cwb


def test_grids_are_immutable_values():
    mask = np.tri(3, 5, dtype=bool)
    grid = cwb.Grid([(0, 1), (0, 2)], (3, 5), mask=mask)
    same = cwb.Grid(np.array([[0.0, 1], [0, 2]]), [3, 5], mask=mask.copy(), scale=1)
    mask[0, 0] = False
    assert grid == same and hash(grid) == hash(same)
    assert grid != cwb.Grid(grid.bounds, grid.shape, mask=mask)
    assert grid.axes[1].tolist() == [0, 0.5, 1, 1.5, 2]
    with pytest.raises(AttributeError):
        grid.shape = (2, 2)


@pytest.mark.parametrize(
    ("bounds", "shape", "options", "message"),
    [
        ([(1, 0)], (5,), {}, "low < high"),
        ([(0, 1)], (5, 5), {}, "2 axes"),
        ([(0, 1)], (1,), {}, "at least 2"),
        ([(0, 1)], (2.5,), {}, "whole numbers"),
        ([(0, 1)] * 3, (1000,) * 3, {}, "1,000,000,000 cells"),
        ([(0, 1)], (2,), {"mask": [True]}, "mask has shape"),
        ([(0, 1)], (2,), {"mask": [False, False]}, "empty domain"),
        ([(0, 1)], (2,), {"scale": [0]}, "scale"),
    ],
)
def test_bad_grids_are_refused(bounds, shape, options, message):
    with pytest.raises(ValueError, match=message):
        cwb.Grid(bounds, shape, **options)
