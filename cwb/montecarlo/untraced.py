"""A study whose function is plain Python, called once a run."""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwb.modules import replaced
from cwb.montecarlo import fingerprints
from cwb.montecarlo.outputs import Outputs, check_leaves
from cwb.montecarlo.store import Chunk, Store, chunk_files
from cwb.montecarlo.structure import describe, rebuild
from cwb.montecarlo.study import Study
from cwb.spaces import Distributions
from cwb.spaces.quantiles import Quantiles

_REPEATED_RUNS = 5


def untraced_study(
    function: Callable[[jax.Array], Any],
    key: jax.Array,
    runs: int,
    chunk_size: int | None,
    directory: str | os.PathLike[str] | None,
    progress: bool | str,
) -> Study:
    """`monte_carlo` with checked arguments."""
    outputs = Outputs(runs)
    saving = None if directory is None else _Saving(Path(directory), function, key)
    saved: Any = saving.resume(outputs) if saving else None
    if saving and saved is not None:
        function = _returning_as_saved(function, rebuild(saved, iter(outputs.leaves)))
        _repeat_saved_runs(saving.store(), function, key, outputs)
    pending = outputs.pending
    if not len(pending):
        values = rebuild(saved, iter(outputs.leaves))
        if not saved.get("exact", True):
            # Only the function can make its own classes, unless a release has changed their fields.
            leaves, classes = jax.tree.flatten(_output(function, key, np.uint32(0)))
            if [leaf.shape for leaf in leaves] == [leaf.shape[1:] for leaf in outputs.leaves]:
                values = jax.tree.unflatten(classes, outputs.leaves)
        return Study(values, chunk_size=0, resumed=runs)
    first = _output(function, key, pending[0])
    leaves, structure = jax.tree.flatten(first)
    if saving:
        saving.begin(outputs, leaves)

    def chunks() -> Iterator[Chunk]:
        for index in pending:
            output = first if index == pending[0] else _output(function, key, index)
            _require_alike(first, output, pending[0], index)
            yield Chunk(index[None], [leaf[None] for leaf in jax.tree.leaves(output)])

    def save(indices: np.ndarray) -> None:
        assert saving is not None
        rows = outputs.rows(indices)
        described = describe(jax.tree.unflatten(structure, rows))
        rebuilt: Any = jax.tree.structure(rebuild(described, iter(rows)))
        saving.store().save(Chunk(indices, rows, described | {"exact": rebuilt == structure}))

    outputs.gather(chunks(), save if saving else None, chunk_size, progress)
    return Study(
        jax.tree.unflatten(structure, outputs.leaves), chunk_size=1, resumed=runs - len(pending)
    )


class _Saving:
    """A directory, claimed after one run: what that run changed is state, and not a setting."""

    def __init__(self, directory: Path, function: Callable[..., Any], key: jax.Array) -> None:
        self._directory, self._function = directory, function
        self._key = np.asarray(jax.random.key_data(key)).tobytes().hex()
        self._settings = fingerprints.of_names(function)
        self._is_claimed = (directory / "study.json").exists() or bool(chunk_files(directory))
        self._generators = fingerprints.generator_states(function) if self._is_claimed else {}
        # A path that cannot be used should not cost a run.
        directory.mkdir(parents=True, exist_ok=True)

    def store(self) -> Store:
        identity = {"key": self._key, "program": "untraced", "settings": self._settings}
        return Store(self._directory, identity)

    def resume(self, outputs: Outputs) -> Any:
        """Read the saved runs, and return their structure."""
        structure = None
        for chunk in self.store().chunks() if self._is_claimed else ():
            outputs.add(chunk.indices, chunk.leaves)
            structure = chunk.structure
        return structure

    def begin(self, outputs: Outputs, first: list[np.ndarray]) -> None:
        """Check the first new run against the saved ones, or else claim the directory."""
        if not self._is_claimed:
            self._settings = dict(
                self._settings.items() & fingerprints.of_names(self._function).items()
            )
        store, shapes = self.store(), [leaf.shape[1:] for leaf in outputs.leaves]
        if shapes and shapes != [leaf.shape for leaf in first]:
            raise store.refusal("the function differs in the shapes that it returns")
        if not (self._generators and outputs.done.any()):
            return
        drawn = self._generators.items() - fingerprints.generator_states(self._function).items()
        if drawn:
            warnings.warn(
                f"the function draws from a generator in {min(drawn)[0]}, and not from its key. "
                "If that has a seed, the new runs repeat the random numbers of the saved ones.",
                stacklevel=4,
            )


def _returning_as_saved(function: Callable[[jax.Array], Any], saved: Any) -> Callable[..., Any]:
    """The function, less its distributions' sizes and units if the ``saved`` runs have none."""
    bare = functools.partial(_map_distributions, Distributions.bare)
    has_sizes = len(jax.tree.leaves(bare(saved))) < len(jax.tree.leaves(saved))
    return function if has_sizes else lambda key: bare(function(key))


def _repeat_saved_runs(
    store: Store, function: Callable[[jax.Array], Any], key: jax.Array, outputs: Outputs
) -> None:
    """Where the digests cannot tell if a setting has changed, the first saved runs must repeat."""
    if not store.incomparable:
        return
    for index in np.flatnonzero(outputs.done)[:_REPEATED_RUNS].astype(np.uint32):
        leaves = jax.tree.leaves(_output(function, key, index))
        if len(leaves) != len(outputs.leaves) or not all(
            leaf.shape == saved.shape[1:] and _is_close(leaf, saved[index])
            for leaf, saved in zip(leaves, outputs.leaves, strict=True)
        ):
            names = ", ".join(sorted(store.incomparable))
            raise store.refusal(f"the function differs (run {index} does not repeat; see {names})")


def _is_close(repeated: np.ndarray, saved: np.ndarray) -> bool:
    """Equal but for the rounding of float32."""
    repeated, saved = repeated.astype(complex), saved.astype(complex)
    scale = np.abs(saved[np.isfinite(saved)]).max(initial=0)
    return np.allclose(repeated, saved, rtol=0, atol=1e-5 * scale, equal_nan=True)


def _output(function: Callable[[jax.Array], Any], key: jax.Array, index: np.uint32) -> Any:
    try:
        output = function(jax.random.fold_in(key, index))
    except Exception as error:
        error.add_note(f"This was run {index}, whose key is jax.random.fold_in(key, {index}).")
        raise
    output = _map_distributions(_without_inferred_bounds, output)
    leaves, structure = jax.tree.flatten(output)
    check_leaves(leaves)
    # Copies, since the function may fill the same array in every run.
    arrays = [np.array(_unmasked(leaf)) for leaf in leaves]
    for leaf, array in zip(leaves, arrays, strict=True):
        if array.dtype != bool and not jnp.issubdtype(array.dtype, np.number):
            raise TypeError(f"run {index} returned a {type(leaf).__name__}, and not numbers")
    return jax.tree.unflatten(structure, arrays)


def _map_distributions(change: Callable[[Distributions], Distributions], tree: Any) -> Any:
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, Distributions) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Distributions),
    )


def _without_inferred_bounds(y: Distributions) -> Distributions:
    """All runs share one structure, but one run's sample may crowd zero and the next one's not."""
    if not isinstance(y, Quantiles):
        return y
    return replaced(y, inferred=(), **dict.fromkeys(y.inferred))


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
