import numpy as np
import pytest
from sklearn.model_selection import train_test_split

import cwb

Y = cwb.Quantiles(np.arange(8.0)[:, None] + [0, 1], names="height")


def test_a_split_by_scikit_learn_is_fitted_as_it_comes():
    x_train, x_test, y_train, y_test = train_test_split(np.arange(8.0), Y, random_state=0)
    held_out = cwb.stack(y_test)
    assert held_out.names == ("height",)
    found = cwb.predict(cwb.fit(x_train, y_train), x_test).value
    np.testing.assert_allclose(found.values, held_out.values, atol=1e-5)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (cwb.Quantiles([0, 1], [0.1, 0.9], names="height"), "item 1.* in its levels"),
        (cwb.Quantiles([0, 1], lower=0, names="height"), "in its lower"),
        (cwb.Quantiles([0, 1]), "in its names"),
        (Y, "shape of values"),
        (cwb.Gaussians([0], [[1]]), "in its type"),
        (np.zeros(2), "from_samples"),
    ],
)
def test_items_that_differ_are_refused(other, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cwb.stack([Y[0], other])
