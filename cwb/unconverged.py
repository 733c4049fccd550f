"""How a study learns of a solve that failed inside a run, whose `Result` it never sees."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cwb.arrays import is_concrete, namespace
from cwb.result import Result

# JAX keeps what it traces under this apart, so no such program serves a call outside a study.
as_nan = jax.make_user_context(False)
_watching: contextvars.ContextVar[list[bool] | None] = contextvars.ContextVar("", default=None)


@contextlib.contextmanager
def watched() -> Iterator[list[bool]]:
    """A list that says, for each concrete `Result` of the block, whether it converged."""
    seen: list[bool] = []
    token = _watching.set(seen)
    try:
        yield seen
    finally:
        _watching.reset(token)


def noticed(found: Any) -> Any:
    """What an entry point returns. Under `as_nan`, an item that did not converge is NaN."""
    if not isinstance(found, Result):
        return found
    if (seen := _watching.get()) is not None and is_concrete(found.status):
        seen.append(not np.any(found.status))
    if not as_nan.value or (is_concrete(found.status) and not np.any(found.status)):
        return found

    def blank(leaf: Any) -> Any:
        status = found.status.reshape(found.status.shape + (1,) * (leaf.ndim - found.status.ndim))
        return (
            namespace(leaf, status).where(status, np.nan, leaf) if leaf.dtype.kind == "f" else leaf
        )

    return dataclasses.replace(found, value=jax.tree.map(blank, found.value))
