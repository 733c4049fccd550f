"""The statistics of Dubey and Müller against their definitions, in float64."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cwb

GROUPS = np.array(list("bac") * 7 + list("bbb"))


def squares(vectors, around):
    return np.sum((vectors - around.mean(axis=0)) ** 2, axis=1)


def anova_statistic(vectors, groups):
    parts = [squares(vectors[groups == g], vectors[groups == g]) for g in "bac"]
    share, variance, scatter = np.array([(len(d) / 24, d.mean(), d.var()) for d in parts]).T
    between = squares(vectors, vectors).mean() - share @ variance
    pairs = sum(
        share[j] * share[k] * (variance[j] - variance[k]) ** 2 / (scatter[j] * scatter[k])
        for j, k in itertools.combinations(range(3), 2)
    )
    return 24 * pairs / np.sum(share / scatter) + 24 * between**2 / (share**2 @ scatter), variance


def scan_statistic(vectors, k):
    early, late = vectors[:k], vectors[k:]
    own = squares(early, early).mean(), squares(late, late).mean()
    crossed = squares(early, late).mean() + squares(late, early).mean()
    change = (own[0] - own[1]) ** 2 + (crossed - sum(own)) ** 2
    return k * (24 - k) / 24 * change / squares(vectors, vectors).var()


def test_anova_matches_its_definition(data, key):
    found, rng = cwb.anova(data.y, GROUPS, key), np.random.default_rng(0)
    statistic, variances = anova_statistic(data.vectors, GROUPS)
    shuffled = [anova_statistic(data.vectors, rng.permutation(GROUPS))[0] for _ in range(1500)]
    assert found.labels == ("b", "a", "c")
    assert_allclose(found.statistic, statistic, rtol=1e-4)
    assert_allclose(found.variances, variances, rtol=1e-4)
    assert_allclose(found.pvalue, np.mean(np.array(shuffled) >= statistic), atol=0.06)


def test_anova_tells_means_from_variances(shifts, key):
    noise = np.zeros(24)
    for label in "abc":
        noise[label == GROUPS] = np.linspace(-1, 1, np.sum(label == GROUPS))
    moved = cwb.anova(shifts(noise + 3 * (GROUPS == "a")), GROUPS, key)
    spread = cwb.anova(shifts(noise * np.where(GROUPS == "b", 10, 1)), GROUPS, key)
    assert moved.pvalue < 0.01 and moved.pvalue_means < 0.01 and moved.pvalue_variances > 0.2
    assert spread.pvalue_variances < 0.05 and spread.pvalue_means > 0.2


def test_groups_that_are_each_constant_differ(shifts, key):
    found = cwb.anova(shifts(1.0 * (GROUPS == "b")), GROUPS, key)
    assert np.isfinite(found.statistic) and found.pvalue < 0.01


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["a"] * 24, "2 or more groups"),
        (["a"] * 22 + ["b"] * 2, "too few responses in group 'b'"),
        (["a"] * 23, "one label for each"),
        ([0.0] * 12 + [1.0] * 11 + [np.nan], "response 23 has no label in groups"),
    ],
)
def test_unusable_groups_are_refused(data, key, groups, message):
    with pytest.raises(ValueError, match=message):
        cwb.anova(data.y, groups, key)


def test_the_scan_matches_its_definition(data, key):
    found = cwb.change_point(data.y, key)
    assert found.candidates.tolist() == list(range(3, 22))
    assert_allclose(found.scan, [scan_statistic(data.vectors, k) for k in range(3, 22)], 1e-3, 1e-5)
    assert found.pvalue > 0.05


@pytest.mark.parametrize(("noise", "first", "unit"), [(1, 15, 1), (0, 12, 1), (1, 15, 1e12)])
def test_a_change_is_found(data, key, noise, first, unit):
    step = 5.0 * (np.arange(24) >= first)[:, None]
    y = cwb.Quantiles(unit * (noise * np.asarray(data.y.values) + step))
    found = cwb.change_point(y, key)
    assert found.index == first and found.pvalue < 0.005


def test_both_run_under_jit_and_vmap(data, key):
    def both(values):
        y = cwb.Quantiles(values)
        return cwb.anova(y, GROUPS, key), cwb.change_point(y, key)

    batch = np.stack([data.y.values, data.y.values[np.zeros(24, int)]])
    for found, alone in zip(jax.jit(jax.vmap(both))(batch), both(batch[0]), strict=True):
        assert_allclose(found.pvalue, [alone.pvalue, np.nan], atol=0.002)
        assert found.converged.tolist() == [True, False]
