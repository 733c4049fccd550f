"""What concrete calls on quantiles, Gaussians and samples compile, and that a trace agrees."""

import jax
import numpy as np
import pytest

import cwb
from cwb.compiling import quick_options

KEY = jax.random.key(0)
SPACES = ["quantiles", "gaussians", "samples"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def compiled_by(caplog):
    """The names of the programs that a call compiles."""
    quick_options()

    def names(call):
        caplog.clear()
        with jax.log_compiles():
            jax.block_until_ready(call())
        return [line.split()[1] for line in caplog.messages if line.startswith("Compiling")]

    return names


def responses(space, n, unit=1.0):
    """Their names, bounds and scale all follow from the arguments."""
    points = np.random.default_rng(n).gamma(2, unit, (n, 64, 2)).clip(unit / 3)
    options = {"names": [f"a{n}", "b"], "scale": [unit, 2]}
    if space == "quantiles":
        return cwb.Quantiles(np.sort(points[..., 0]), lower=unit / 3, names=f"a{n}")
    y = cwb.Samples(points, lower=unit / 3, **options)
    return y if space == "samples" else cwb.Gaussians(y.mean(), y.covariance(), **options)


def plain_methods(y):
    return y.mean(), y.covariance(), y.marginal(0), y.to_gaussians()


def programs(y):
    """A call of each method that may compile, with as many variables as ``y``."""
    grid, n = cwb.Grid([(0, 9)] * y.dimension, 12), len(y)
    return {
        "probability": lambda y: y.probability([(1 / 3, 2)] * y.dimension),
        "density": lambda y: y.density(np.linspace(0, 3, 6).reshape(-1, y.dimension)),
        "sample": lambda y: y.sample(KEY, 5),
        "to_quantiles": lambda y: y.marginal(0).to_quantiles(7),
        "to_densities": lambda y: y.to_densities(grid),
        "mixture": lambda y: y.mixture(np.full(n, 1 / n)),
    }


@pytest.mark.parametrize("space", SPACES)
def test_making_and_summarising_responses_compiles_nothing(space, compiled_by):
    assert not compiled_by(lambda: plain_methods(responses(space, 13)))
    assert not compiled_by(lambda: cwb.stack([responses(space, 13)] * 2))


@pytest.mark.parametrize("space", SPACES)
def test_a_method_is_at_most_one_program_and_agrees_with_its_trace(space, compiled_by):
    y = responses(space, 5)
    methods = programs(y)
    for name, method in methods.items():
        assert len(compiled_by(lambda method=method: method(y))) <= 1, name

    def everything(y):
        return plain_methods(y), [method(y) for method in methods.values()]

    pairs = zip(*map(jax.tree.leaves, (everything(y), jax.jit(everything)(y))), strict=True)
    for concrete, traced in pairs:
        assert isinstance(concrete, jax.Array) and concrete.dtype == traced.dtype
        np.testing.assert_allclose(concrete, traced, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("space", SPACES)
def test_a_second_embedding_compiles_nothing_and_ignores_its_padding(space, compiled_by):
    first, second = responses(space, 9), responses(space, 11, unit=3.0)
    first.embed()
    assert not compiled_by(second.embed)
    traced = jax.jit(lambda y: y.embed()[0])(second)
    np.testing.assert_allclose(second.embed()[0], traced, atol=1e-4)


@pytest.mark.parametrize("convert", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_quantiles_keep_an_atom_at_a_bound_that_float32_rounds(convert):
    y = cwb.Quantiles([0.1, 0.1, 1.1, 2.1], lower=0.1)
    methods = convert(lambda y: (y.probability((0.1, 0.1)), y.density([0, 0.5, 2.5, 2.7])))
    atom, heights = methods(y)
    np.testing.assert_allclose(atom, 3 / 8, rtol=1e-6)
    np.testing.assert_allclose(heights, [0, 0.25, 0.25, 0], rtol=1e-6)


@pytest.mark.parametrize(
    "solver",
    [
        cwb.Sliced(),
        cwb.Copula(),
        cwb.Particles(),
    ],
    ids=["Sliced", "Copula", "Particles"],
)
def test_samples_with_other_names_bounds_scale_and_number_compile_nothing(solver, compiled_by):
    def predict(n, unit, at):
        fit = cwb.fit(np.linspace(0, 1, n), responses("samples", n, unit), solver=solver)
        return cwb.predict(fit, at), solver.parts(fit.y)

    predict(9, 1.0, [0.5])
    assert not compiled_by(lambda: predict(14, 3.0, [0.2, 0.9]))
