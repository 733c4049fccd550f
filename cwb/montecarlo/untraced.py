"""A study whose function is plain Python, called once a run."""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.modules import replaced
from cwb.montecarlo import fingerprints
from cwb.montecarlo.outputs import Outputs, check_leaves
from cwb.montecarlo.store import Chunk, Store
from cwb.montecarlo.structure import describe, rebuild
from cwb.montecarlo.study import Study
from cwb.spaces.quantiles import Quantiles


def untraced_study(
    function: Callable[[jax.Array], Any],
    key: jax.Array,
    runs: int,
    chunk_size: int | None,
    directory: str | os.PathLike[str] | None,
    progress: bool | str,
) -> Study:
    """`monte_carlo` with checked arguments."""
    outputs, store, saved, generators = Outputs(runs), None, None, {}
    if directory is not None:
        key_data = np.asarray(jax.random.key_data(key))
        identity = {"key": key_data.tobytes().hex(), "program": "untraced"}
        store = Store(directory, identity, functools.partial(fingerprints.of_names, function))
        saved = outputs.add_saved(store)
        generators = fingerprints.generator_states(function) if outputs.done.any() else {}
    pending = outputs.pending
    if not len(pending):
        values = _finished_values(saved, outputs, function, key)
        return Study(values, chunk_size=0, resumed=runs)
    first = _output(function, key, pending[0])
    leaves, structure = jax.tree.flatten(first)
    if store:
        store.claim()
        if outputs.leaves and not _has_shapes_of(leaves, outputs):
            raise store.refusal("the function differs in the shapes that it returns")
    states = fingerprints.generator_states(function) if generators else {}
    if drawn := generators.items() - states.items():
        warnings.warn(
            f"the function draws from a generator in {min(drawn)[0]}, and not from its key. "
            "If that has a seed, the new runs repeat the random numbers of the saved ones.",
            stacklevel=3,
        )

    def chunks() -> Iterator[Chunk]:
        for index in pending:
            output = first if index == pending[0] else _output(function, key, index)
            _require_alike(first, output, pending[0], index)
            yield Chunk(index[None], [leaf[None] for leaf in jax.tree.leaves(output)])

    def save(indices: np.ndarray) -> None:
        assert store is not None
        rows = outputs.rows(indices)
        described = describe(jax.tree.unflatten(structure, rows))
        rebuilt: Any = jax.tree.structure(rebuild(described, iter(rows)))
        store.save(Chunk(indices, rows, described | {"exact": rebuilt == structure}))

    outputs.gather(chunks(), save if store else None, chunk_size, progress)
    values = jax.tree.unflatten(structure, outputs.leaves)
    return Study(values, chunk_size=1, resumed=runs - len(pending))


def _finished_values(
    saved: Any, outputs: Outputs, function: Callable[[jax.Array], Any], key: jax.Array
) -> Any:
    """The outputs in their ``saved`` structure. Only the function can make its own classes."""
    if not saved.get("exact", True):
        leaves, structure = jax.tree.flatten(_output(function, key, np.uint32(0)))
        if _has_shapes_of(leaves, outputs):
            return jax.tree.unflatten(structure, outputs.leaves)
    return rebuild(saved, iter(outputs.leaves))


def _has_shapes_of(run: list[np.ndarray], outputs: Outputs) -> bool:
    return [leaf.shape for leaf in run] == [leaf.shape[1:] for leaf in outputs.leaves]


def _output(function: Callable[[jax.Array], Any], key: jax.Array, index: np.uint32) -> Any:
    try:
        output = function(jax.random.fold_in(key, index))
    except Exception as error:
        error.add_note(f"This was run {index}, whose key is jax.random.fold_in(key, {index}).")
        raise
    output = jax.tree.map(_without_inferred_bounds, output, is_leaf=lambda y: type(y) is Quantiles)
    leaves, structure = jax.tree.flatten(output)
    check_leaves(leaves)
    # Copies, since the function may fill the same array in every run.
    arrays = [np.array(_unmasked(leaf)) for leaf in leaves]
    for leaf, array in zip(leaves, arrays, strict=True):
        if array.dtype != bool and not jnp.issubdtype(array.dtype, np.number):
            raise TypeError(f"run {index} returned a {type(leaf).__name__}, and not numbers")
    return jax.tree.unflatten(structure, arrays)


def _without_inferred_bounds(y: Any) -> Any:
    """All runs share one structure, but one run's sample may crowd zero and the next one's not."""
    return replaced(y, inferred=(), **dict.fromkeys(y.inferred)) if type(y) is Quantiles else y


def _unmasked(leaf: Any) -> Any:
    return np.where(leaf.mask, np.nan, leaf.data) if np.ma.is_masked(leaf) else leaf


def _require_alike(first: Any, other: Any, first_index: np.uint32, index: np.uint32) -> None:
    layouts: list[tuple[Any, list]] = [
        (jax.tree.structure(each), [leaf.shape for leaf in jax.tree.leaves(each)])
        for each in (first, other)
    ]
    if layouts[0] != layouts[1]:
        part = int(layouts[0][0] == layouts[1][0])
        raise ValueError(
            f"every run must return the same structure and shapes, with any grid or levels the "
            f"same, but run {first_index} gave {layouts[0][part]} and run {index} gave "
            f"{layouts[1][part]}. Return NaN for what a run could not measure."
        )
