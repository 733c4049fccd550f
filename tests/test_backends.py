"""The accelerator's forms: they lower for one, and on a CPU give the CPU's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import cwb
from benchmarks import solvers
from benchmarks.solvers import AT, CASES
from cwb import backends
from cwb.cli import main
from cwb.spaces.embedding import coordinates
from cwb.transport.line.pooling import pool_adjacent_violators, split_blocks
from tests.lowering import assert_suits_accelerators

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KEY = jax.random.key(0)
SPACES = ["Quantiles", "Gaussians", "Sharp", "Sliced"]


@pytest.mark.parametrize("name", CASES)
def test_every_solver_lowers_for_accelerators(name):
    assert_suits_accelerators(CASES[name].predictions)


@pytest.mark.parametrize("name", CASES)
def test_a_float64_program_leaves_no_trace_in_a_float32_one(name):
    with jax.enable_x64(True):
        assert "f64>" in jax.jit(CASES[name].predictions).lower(KEY).as_text()
    assert "f64>" not in jax.jit(CASES[name].predictions).lower(KEY).as_text()


@pytest.mark.parametrize("name", SPACES)
def test_every_space_lowers_with_its_distances_and_statistics(name):
    def run(key):
        x, y = CASES[name].data(key)
        fit = cwb.fit(x, y)
        return (
            cwb.squared_distance(y[:3], y[3:6]),
            cwb.transport_map(y[0], y[1]),
            cwb.predict(cwb.fit(x, y, cwb.Local()), AT[0]),
            cwb.r_squared(fit, embedded=True),
            cwb.permutation_test(fit, key, 19),
            cwb.bootstrap(fit, AT, key, resamples=39),
            cwb.predictive(fit, AT),
            cwb.anova(y, np.arange(8) % 2, key, permutations=19),
            cwb.change_point(y, key, permutations=19, trim=0.25),
            cwb.principal_modes(y),
        )

    assert_suits_accelerators(run)


@pytest.mark.parametrize("form", ["cpu", "gpu", "gpu, traced"])
@pytest.mark.parametrize("name", CASES)
def test_either_form_gives_the_stored_answers(name, form):
    predictions = CASES[name].predictions
    with backends.planned_for(form[:3]):
        result = (jax.jit(predictions) if "traced" in form else predictions)(KEY)
    assert result.converged.all()
    assert solvers.error(name, result) <= CASES[name].tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", SPACES)
def test_statistics_agree_between_the_forms(name):
    def statistics(x, y):
        fit = cwb.fit(x, y)
        return (
            cwb.squared_distance(y[:3], y[3:6]).value,
            cwb.permutation_test(fit, KEY, 19).statistic,
            cwb.bootstrap(fit, AT, KEY, resamples=39).high,
            cwb.predictive(fit, AT).value.covariance(),
        )

    data = CASES[name].data(KEY)
    with backends.planned_for("gpu"):
        found = statistics(*data)
    for mine, expected in zip(found, statistics(*data), strict=True):
        np.testing.assert_allclose(mine, expected, atol=CASES[name].tolerance * abs(expected).max())


def hard_rows(size):
    rng, levels = np.random.default_rng(0), np.linspace(0, 1, size)
    rows = [levels, -levels, 0 * levels, rng.normal(size=size), rng.integers(3, size=size)]
    rows += [
        np.append(levels[1:], -size),
        np.append(size, levels[1:]),
        np.sin(40 * levels) + levels,
    ]
    return np.float32([*rows, 1e4 + levels + rng.normal(size=size), np.exp(20 * levels) * rows[4]])


@pytest.mark.parametrize("pool", [split_blocks, pool_adjacent_violators])
@pytest.mark.parametrize("size", [1, 2, 1000])
def test_both_projections_are_scipys(pool, size):
    rows, widths = hard_rows(size), np.random.default_rng(1).dirichlet(np.full(size, 2))
    found, moved = jax.jit(jax.vmap(pool, (0, None)))(rows, np.float32(widths))
    for row, mine in zip(rows, found, strict=True):
        expected = isotonic_regression(row.astype(float), weights=widths).x
        np.testing.assert_allclose(mine, expected, rtol=2e-5, atol=1e-6)
    assert (np.diff(found) >= 0).all()
    np.testing.assert_allclose(moved.max(axis=1), abs(found - rows).max(axis=1), rtol=1e-5)
    np.testing.assert_allclose((moved[:3] > 1e-6) @ widths, [0, size > 1, 0], atol=1e-5)


def test_the_parallel_projection_takes_few_rounds(monkeypatch):
    rounds = []

    def counted(condition, body, state):
        rounds.append(0)
        while condition(state):
            state, rounds[-1] = body(state), rounds[-1] + 1
        return state

    monkeypatch.setattr(jax.lax, "while_loop", counted)
    for row in hard_rows(1000):
        split_blocks(jnp.asarray(row), jnp.full(1000, 1e-3))
    assert max(rounds) <= 20


@pytest.mark.parametrize("find", [coordinates, jax.jit(coordinates)], ids=["eager", "jit"])
def test_coordinates_keep_the_inner_products(find):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(9, 4)) @ rng.normal(size=(4, 50)) * np.logspace(0, 4, 9)[:, None]
    found = np.asarray(find(np.float32(vectors)), float)
    lengths = np.linalg.norm(vectors, axis=1)
    assert abs((found @ found.T - vectors @ vectors.T) / np.outer(lengths, lengths)).max() < 1e-4


@pytest.mark.parametrize(("form", "dtype"), [("gpu", np.float64), ("tpu", np.float32)])
def test_the_command_line_uses_no_float64_on_a_tpu(form, dtype, tmp_path):
    rows = (f"{x},{x + y}" for x in range(4) for y in range(5))
    (tmp_path / "table.csv").write_text("\n".join(["x,y", *rows]))
    arguments = f"fit {tmp_path}/table.csv --predictor x --response y --at 1 --out {tmp_path}/out"
    with backends.planned_for(form):
        assert main(arguments.split()) == 0
    with np.load(tmp_path / "out" / "fit.npz") as saved:
        assert saved["values"].dtype == dtype
