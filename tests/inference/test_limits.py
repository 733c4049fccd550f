"""Statistics of many responses: in blocks, with progress, or refused at once."""

import tracemalloc

import jax
import numpy as np
import pytest

import cwb
from cwb import backends, blocks

KEY = jax.random.key(0)


def waves(count):
    x = np.linspace(0, 6, count)
    means = np.sin(x) + np.random.default_rng(0).normal(size=count) / 5
    return x, cwb.Quantiles(means[:, None] + [-1, 1])


def test_blocks_change_no_number_and_show_progress(monkeypatch, capsys):
    fit = cwb.fit(*waves(24), cwb.Local(0.8))

    def statistics():
        goodness, interval = cwb.r_squared(fit), cwb.bootstrap(fit, 3, KEY, resamples=39)
        return goodness.adjusted, goodness.residuals, cwb.backtest(fit).errors, interval.low

    whole = statistics()
    assert not capsys.readouterr().err
    monkeypatch.setattr(blocks, "batch_size", lambda _: 6)
    monkeypatch.setattr(blocks, "QUIET_SECONDS", 0)
    for found, expected in zip(statistics(), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
    shown = capsys.readouterr().err
    assert all(task in shown for task in ("residuals", "fitted values", "forecasts"))


def test_memory_is_far_below_that_of_all_pairs(monkeypatch):
    fit = cwb.fit(*waves(2048), cwb.Local(0.3))
    monkeypatch.setattr(backends, "_ENTRIES_ON_CPU", 2**16)
    tracemalloc.start()
    try:
        assert cwb.r_squared(fit, embedded=True).converged
        assert cwb.backtest(fit, embedded=True).converged
        assert tracemalloc.get_traced_memory()[1] < 8 * 2048**2
    finally:
        tracemalloc.stop()


def test_long_loops_count_their_steps(monkeypatch, capsys):
    monkeypatch.setattr(blocks, "QUIET_SECONDS", 0)
    monkeypatch.setattr(backends, "_ENTRIES_ON_CPU", 24**2)
    fit = cwb.fit(*waves(24), cwb.Local())
    for exchangeable in (True, False):
        cwb.permutation_test(fit, KEY, 19, exchangeable=exchangeable)
    shown = capsys.readouterr().err
    assert "32/32" in shown and "20/20" in shown and "7/7" in shown


def test_limits_are_refused_at_once():
    x, y = waves(20_000)
    with pytest.raises(ValueError, match=r"up to 10,000.*Give a bandwidth"):
        cwb.fit(x, y, cwb.Local())
    with pytest.raises(ValueError, match="up to 5,000"):
        cwb.permutation_test(cwb.fit(x, y, cwb.Local(0.3)), KEY)
