import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cwb


def refit_at_each_origin(time, means, targets, horizon):
    errors, times = [], np.unique(time)
    for target in targets:
        origin = times[np.searchsorted(times, time[target]) - horizon]
        past = time <= origin
        line = np.polyval(np.polyfit(time[past], means[past], 1), time[target])
        forecasts = np.array([line, means[past].mean(), means[time == origin].mean()])
        errors.append((forecasts - means[target]) ** 2)
    return np.transpose(errors)


@pytest.mark.parametrize("embedded", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_matches_refitting_in_a_loop(data, shifts, tied, embedded):
    time = 1900.0 + np.argsort(np.argsort(data.t)) // (2 if tied else 1)
    found = cwb.backtest(cwb.fit(time, shifts(data.means)), horizon=3, embedded=embedded)
    assert sorted(found.targets.tolist()) == sorted(np.argsort(time)[-10:])
    expected = refit_at_each_origin(time, data.means, np.asarray(found.targets), 3)
    assert_allclose(found.errors, expected, atol=1e-4)
    means = expected.mean(axis=1)
    assert_allclose([found.model, found.no_trend, found.last_observed], means, rtol=1e-4)
    assert_allclose(found.skill, 1 - means[0] / means[1:].min(), atol=1e-4)


def test_traced_with_several_predictors(data):
    def run(x, y):
        return cwb.backtest(cwb.fit(x, y), horizon=3, along=0)

    assert_allclose(jax.jit(run)(data.x, data.y).errors, run(data.x, data.y).errors, atol=1e-4)
    with pytest.raises(ValueError, match="along must name"):
        cwb.backtest(cwb.fit(data.x, data.y))


def test_forecasts_that_cannot_be_made_are_refused(data):
    with pytest.raises(ValueError, match="too few responses: 23 forecast"):
        cwb.backtest(cwb.fit(range(24), data.y), forecasts=23)
    with pytest.raises(ValueError, match="too few earlier responses"):
        cwb.backtest(cwb.fit(range(24), data.y, cwb.Local(2.5, "epan")), horizon=3)
