"""What a concrete statistic compiles, and that its short cuts change no number."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import cwb
from cwb.inference import draws, pvalues
from cwb.spaces.embedding import Embedding
from cwb.transport.grid.moved_moments import moved_moments

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KEY = jax.random.key(0)


def quantiles(n):
    rng = np.random.default_rng(n)
    x = np.sort(rng.uniform(0, 4, n))
    means, spreads = np.sin(x) + rng.normal(0, 0.3, n), rng.uniform(1, 1.5, n)
    values = means[:, None] + spreads[:, None] * norm.ppf((np.arange(30) + 0.5) / 30)
    return x, cwb.Quantiles(values, names=f"y{n}").sampled(rng.integers(10, 300, n))


def densities(n, grid):
    """Normal responses whose first mean rises from 0 to 1.5."""
    rng, x = np.random.default_rng(n), np.linspace(0, 1, n)
    correlations = 0.6 * x + 0.05 * rng.normal(size=n)
    covariances = np.eye(2) + correlations[:, None, None] * (1 - np.eye(2))
    means = np.c_[1.5 * x, 0 * x] + 0.1 * rng.normal(size=(n, 2))
    return x, cwb.Gaussians(means, covariances).to_densities(grid)


def pvalues_of(x, y):
    values = []
    for model in (cwb.Global(), cwb.Local()):
        fit = cwb.fit(x, y, model)
        for options in ({}, {"serial": True}, {"exchangeable": True}):
            values.append(cwb.permutation_test(fit, KEY, 99, **options).pvalue)
    for serial in (False, True):
        values.append(cwb.change_point(y, KEY, permutations=99, serial=serial).pvalue)
    return [*values, cwb.anova(y, np.arange(len(y)) % 3, KEY, permutations=99).pvalue]


def analyse(x, y, at):
    pvalues_of(x, y)
    for model in (cwb.Global(), cwb.Local()):
        fit = cwb.fit(x, y, model)
        for serial in (False, True):
            str(fit.summary(permutations=99, serial=serial))
            cwb.bootstrap(fit, at, KEY, resamples=99, serial=serial, new_response=True)
        cwb.contrast(fit, at, 1.0, KEY, lambda q: q.values, resamples=99, simultaneous=True)
        cwb.predictive(fit, at)
        for embedded in (False, True):
            cwb.backtest(fit, forecasts=len(at), embedded=embedded, baselines=3)
    cwb.principal_modes(y).along(at)


def test_a_second_data_set_compiles_nothing(compiled):
    first, second = quantiles(21), quantiles(23)
    analyse(*first, np.linspace(1, 3, 3))
    compiled.clear()
    analyse(*second, np.linspace(1, 3, 4))
    assert not compiled


def test_statistics_in_the_embedding_compile_nothing_for_other_densities(compiled):
    def run(fit, at):
        cwb.bootstrap(fit, at, KEY, resamples=99)
        for statistic in (
            lambda y: y.covariance(),
            lambda y: y.probability([(at[-1], None), None]),
        ):
            cwb.contrast(fit, at, 0.0, KEY, statistic, resamples=99)
        str(fit.summary(embedded=True, permutations=99))

    first, second = (
        cwb.fit(*densities(n, cwb.Grid([(-5, top), (-5, 5)], (33, 33))), solver=cwb.Linear())
        for n, top in [(12, 5), (11, 5.2)]
    )
    run(first, [0.2, 0.5])
    compiled.clear()
    run(second, [0.2, 0.5, 0.9])
    assert not compiled


def test_a_statistic_is_one_program_and_reads_its_arrays_afresh(compiled):
    fit, factors = cwb.fit(*quantiles(21)), np.ones(2)

    def high():
        return cwb.bootstrap(
            fit, 2.0, KEY, lambda q: jnp.exp(q.mean()) * factors, resamples=99
        ).high

    cwb.bootstrap(fit, 2.0, KEY, resamples=99)
    compiled.clear()
    first = high()
    assert set(compiled) == {"jit(_run)"}
    factors[1] = 3
    compiled.clear()
    second = high()
    assert not compiled
    assert_allclose(second, first * factors, rtol=1e-5)


def test_a_callback_in_a_statistic_is_never_stale():
    fit = cwb.fit(*quantiles(21))

    def estimate(factor):
        def scaled(q):
            return jax.pure_callback(
                lambda m: factor * m, *[q.mean()] * 2, vmap_method="expand_dims"
            )

        return cwb.bootstrap(fit, 2.0, KEY, scaled, resamples=99).estimate

    assert_allclose(estimate(2), 2 * estimate(1), rtol=1e-6)


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("is_partitionable", [True, False])
def test_padding_changes_no_random_number(generator, is_partitionable):
    with jax.threefry_partitionable(is_partitionable):
        key = jax.random.key(1, impl=generator)
        expected = jax.random.normal(key, (7, 5))
        assert_allclose(draws.draw(jax.random.normal, key, (7, 5)), expected, rtol=1e-6)
        expected = jax.vmap(lambda k: jax.random.normal(jax.random.fold_in(key, k), (5,)))
        rows = draws.draw_rows(jax.random.normal, key, np.arange(3), 5)
        assert_allclose(rows, expected(np.arange(3)), rtol=1e-6)


def test_large_work_is_compiled_and_gives_the_same_pvalues(monkeypatch, compiled):
    on_host = pvalues_of(*quantiles(21))
    monkeypatch.setattr(pvalues, "_MOST_ON_HOST", 0)
    compiled.clear()
    assert_allclose(pvalues_of(*quantiles(21)), on_host, atol=1e-6)
    assert "jit(_resample)" in compiled


GRID = cwb.Grid([(-5, 5), (-5, 5)], (33, 33))
CUT = cwb.Grid([(-2, 2.5), (-5, 5)], (33, 33), scale=(1, 2), bounded=[(False, True)] * 2)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (GRID, GRID),
        (CUT, CUT),
        (CUT, cwb.Grid([(-3, 6), (-1, 7)], (50, 24))),
        (GRID, cwb.Grid([(-5, 5), (-2, 2)], (12, 9))),
    ],
)
def test_the_moved_points_have_the_moments_of_the_density(source, target):
    embedding = cwb.fit(*densities(12, source), solver=cwb.Linear()).embedding
    # The last vector reaches the grid's edge.
    vectors = np.linspace(-2, 5, 4, dtype=np.float32)[:, None] * np.asarray(embedding.vectors)[-1]
    laid = embedding.restore(vectors, target)
    assert laid.edge[-1] > 0.05
    means, covariances = moved_moments(embedding.reference.value, vectors, source, target)
    # On a coarser grid the Gaussians are narrower than a cell, so their sums are less exact.
    tolerance = 2e-3 if target == source else 0.04 * max(target.spacing)
    assert_allclose(means, laid.value.mean(), atol=tolerance)
    assert_allclose(covariances, laid.value.covariance(), atol=2 * tolerance)


def test_densities_are_laid_out_only_for_a_statistic_that_reads_them(monkeypatch):
    fit, sizes = cwb.fit(*densities(12, GRID), solver=cwb.Linear()), []
    restore = Embedding.restore

    def counted(self, vectors, *arguments, **options):
        sizes.append(len(vectors))
        return restore(self, vectors, *arguments, **options)

    def interval(statistic):
        sizes.clear()
        return cwb.bootstrap(fit, 2.0, KEY, statistic, resamples=39), 40 in sizes

    def guarded(y):
        with contextlib.suppress(Exception):
            return y.marginal(1).covariance()[0, 0] if isinstance(y, cwb.Densities) else 0.0
        return 0.0

    monkeypatch.setattr(Embedding, "restore", counted)
    short, is_laid_out = interval(lambda y: y.covariance()[1, 1])
    assert not is_laid_out
    for statistic in (guarded, jax.jit(lambda y: y.covariance()[1, 1])):
        full, is_laid_out = interval(statistic)
        assert is_laid_out
        assert_allclose([short.low, short.high], [full.low, full.high], atol=2e-3)


def test_a_fit_is_embedded_once(monkeypatch):
    fit, calls, embed = cwb.fit(*quantiles(21)), [], cwb.Quantiles.embed
    monkeypatch.setattr(cwb.Quantiles, "embed", lambda y: calls.append(y) or embed(y))
    cwb.permutation_test(fit, KEY, 99)
    cwb.bootstrap(fit, 2.0, KEY, resamples=99)
    cwb.contrast(fit, 2.0, 1.0, KEY, resamples=99)
    assert len(calls) == 1
