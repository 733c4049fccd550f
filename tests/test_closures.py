"""A traced function may close over responses, which are then concrete within its trace."""

import jax
import numpy as np
import pytest

import cwb
from benchmarks.solvers import CASES

KEY = jax.random.key(0)
GROUPS = np.arange(12) % 2


def fitted(x, y, model=None, solver=None):
    return cwb.fit(x, y, model or cwb.Global(), solver)


WORK = {
    "permutation_test": lambda x, y, key: cwb.permutation_test(fitted(x, y), key, 19),
    "anova": lambda x, y, key: cwb.anova(y, GROUPS, key, permutations=19),
    "change_point": lambda x, y, key: cwb.change_point(y, key, permutations=19),
    "bootstrap": lambda x, y, key: cwb.bootstrap(fitted(x, y), 0.5, key, resamples=39),
    "Local": lambda x, y, key: cwb.predict(fitted(x, y, cwb.Local()), jax.random.uniform(key)),
    "Linear": lambda x, y, key: cwb.predict(
        fitted(x, y, solver=cwb.Linear()), jax.random.uniform(key)
    ),
}


@pytest.fixture(scope="module")
def data():
    return CASES["Sharp"].data(KEY, 12)


@pytest.mark.parametrize("name", WORK)
def test_densities_that_are_closed_over_trace(name, data):
    jax.eval_shape(lambda key: WORK[name](*data, key), KEY)


def test_a_study_of_a_fit_that_is_closed_over_has_the_concrete_answers(data):
    fit = fitted(*data)

    def run(key):
        return cwb.bootstrap(fit, 0.5, key, resamples=39).high

    study = cwb.monte_carlo(run, KEY, 2)
    np.testing.assert_allclose(study.values[1], run(jax.random.fold_in(KEY, 1)), atol=5e-3)
