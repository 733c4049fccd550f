"""Saved fits. The format is set out in docs/saving.md; a change to it needs a new version."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cwb.arrays import is_concrete, to_device
from cwb.crossvalidation import BandwidthSearch
from cwb.data.archive import as_damage, read_archive, write_archive
from cwb.data.migration import migrated
from cwb.models import Model
from cwb.models.design import Design
from cwb.models.panel import with_units
from cwb.models.precision import checked_precision
from cwb.models.scores import Modes
from cwb.modules import Fields, saved_fields, subclasses
from cwb.predictors.centring import centre_predictors
from cwb.predictors.schema import Schema
from cwb.regression import Fit
from cwb.solvers import Solver
from cwb.spaces import Distributions
from cwb.spaces.base import check_responses
from cwb.spaces.embedding import Embedding

FORMAT = "cwb fit"
FORMAT_VERSION = 7

# The solver name that is saved when a fit has no solver.
_EXACT = "exact"
# A field that does not apply is saved as an empty array, so that a missing field means damage.
_NOTHING = np.zeros(0)
_BAD_FIELD_ERRORS = (KeyError, ValueError, TypeError, IndexError)


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit to one ``.npz`` file, which every later release will open.

    The file holds plain arrays and a format version, and no pickle. It replaces ``path`` in one
    step, so a failure leaves what was there.

    Args:
        fit: What `fit` returned. One with its own ott geometry is refused, and so is one
            with a class of your own that sets no ``saved_as``.
        path: The file, named exactly so, in a folder that exists.

    >>> import cwb, tempfile
    >>> fit = cwb.fit([0, 1], cwb.Quantiles([[0, 1], [2, 4]]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cwb.save(fit, f"{folder}/fit.npz")
    ...     cwb.predict(cwb.load(f"{folder}/fit.npz"), 2).value.values.tolist()
    [4.0, 7.0]
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"save takes the Fit that cwb.fit returns, got {type(fit).__name__}")
    if not is_concrete(fit) or len(fit.y.batch_shape) != 1:
        raise ValueError("save takes a single fit, outside jit, vmap and grad")
    optional = {"sizes": fit.y.sizes, "weights": fit.weights}
    fields = {
        "format": FORMAT,
        "x": fit.design.x,
        **fit.schema.to_fields(),
        "response_names": np.array(fit.y.names or (), str),
        **_tagged(Distributions, "response", fit.y),
        **{name: _NOTHING if value is None else value for name, value in optional.items()},
        "units": np.arange(len(fit.y), dtype=float) if fit.y.units is None else fit.y.units,
        **_tagged(Model, "model", fit.model),
        **_search_fields(fit.search),
        **_modes_fields(fit.design.modes),
        **({"solver": _EXACT} if fit.solver is None else _tagged(Solver, "solver", fit.solver)),
    }
    fields = {name: np.asarray(value) for name, value in fields.items()}
    # Check the fit now: one made under jit was never checked, and its file might not load.
    fit.y.sampled(fit.y.sizes, fit.y.units).check()
    with warnings.catch_warnings(action="ignore"):
        _read_design(fields)
    header = {"format_version": FORMAT_VERSION, "fields": np.array(list(fields))}
    write_archive(Path(path), header | fields)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `save` or ``cwb fit`` wrote.

    Its arrays take the precision that JAX is set to. A `Linear` fit finds its maps again.

    Raises:
        ValueError: If the file is damaged, not a saved fit, of a newer format or too large.

    >>> import cwb, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cwb.save(cwb.fit([0, 1], cwb.Quantiles([[0, 1], [2, 4]])), f"{folder}/fit.npz")
    ...     cwb.load(f"{folder}/fit.npz")
    Fit(Quantiles(2, 2 levels), Global())
    """
    return build_fit(read_fields(Path(path)), Path(path))


def read_fields(path: Path) -> Fields:
    """The arrays of a saved fit of any known version, as the newest format has them."""
    fields = read_archive(path)
    if str(fields.get("format")) != FORMAT:
        hint = " It holds predictions; the fit is in fit.npz." if "converged" in fields else ""
        raise ValueError(f"{path} is not a saved fit.{hint}")
    version = fields.get("format_version", _NOTHING)
    with as_damage(path, ValueError):
        if version.shape != () or version.dtype.kind not in "iu" or version < 1:
            raise ValueError("it has no valid format version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this cwb reads up to version "
            f"{FORMAT_VERSION}: a newer release wrote it. Upgrade cwb to open it."
        )
    with as_damage(path, *_BAD_FIELD_ERRORS):
        # Formats 1 and 2 have no list of their fields.
        listed = _names(fields["fields"], "its list of fields") if version >= 3 else ()
        if lost := [name for name in listed or () if name not in fields]:
            raise KeyError(lost[0])
        return fields if version == FORMAT_VERSION else migrated(fields, int(version))


def is_float64(fields: Fields) -> bool:
    """Whether the responses were saved in double precision."""
    return any(
        fields.get(name, np.float32(0)).dtype == float for name in ("mass", "values", "means")
    )


def build_fit(fields: Fields, path: Path) -> Fit:
    """Make the fit through the public constructors, so that all their checks apply."""
    with as_damage(path, *_BAD_FIELD_ERRORS):
        design, y = _read_design(fields), _read_distributions(fields)
        if len(design.centred) != len(y):
            raise ValueError(f"x has {len(design.centred)} rows, but y has {len(y)} responses")
        y = y.sampled(_optional(fields["sizes"]), _optional(fields["units"]))
        is_exact = str(fields["solver"]) == _EXACT
        solver = None if is_exact else _class_of(Solver, "solver", fields).from_fields(fields)
        design = dataclasses.replace(with_units(design, y.units), modes=_read_modes(fields))
        fit = Fit.of(design, y, solver)
        return dataclasses.replace(fit, search=_read_search(fields))


def _read_design(fields: Fields) -> Design:
    centred, origin = centre_predictors(fields["x"])
    model = _class_of(Model, "model", fields).from_fields(fields)
    weights = checked_precision(_optional(fields["weights"]), len(centred))
    return Design.of(model, Schema.from_fields(fields, origin.size), centred, origin, weights)


def _optional(array: np.ndarray) -> np.ndarray | None:
    return array if array.size else None


def _tagged(base: type, key: str, part: Any) -> Fields:
    """The fields of a space, model or solver, with the name of its class under ``key``."""
    kind = type(part)
    tag = vars(kind).get("saved_as")
    if tag is None or _classes(base)[tag] is not kind:
        raise ValueError(
            f"a fit with the {key} {kind.__name__} cannot be saved: a file holds no code, and this "
            "class has no name of its own by which load could find it. Set `saved_as` in the "
            "class, or save x and y and fit them again"
        )
    writer = next(parent for parent in kind.__mro__ if "to_fields" in vars(parent))
    if writer is not base and len(dataclasses.fields(kind)) > len(dataclasses.fields(writer)):
        raise ValueError(f"{kind.__name__} adds fields, so saving it needs its own to_fields")
    arrays = {name: np.asarray(value) for name, value in part.to_fields().items()}
    if objects := [name for name, array in arrays.items() if array.dtype == object]:
        raise ValueError(f"{kind.__name__} cannot be saved: {objects[0]} is not numbers or text")
    return {key: tag, **arrays}


def _classes(base: type) -> dict[str, Any]:
    """The classes that can be saved, by name. A user's class never displaces cwb's own."""
    by_tag: dict[str, Any] = {}
    for kind in subclasses(base):
        tag = vars(kind).get("saved_as")
        if tag and not (tag in by_tag and by_tag[tag].__module__.startswith("cwb.")):
            by_tag[tag] = kind
    return by_tag


def _class_of(base: type, key: str, fields: Fields) -> Any:
    tag, known = str(fields[key]), _classes(base)
    if tag not in known:
        raise ValueError(
            f"{key} is {tag[:40]!r}, which is none of {', '.join(known)}. If it is a class of "
            "your own, import that first"
        )
    return known[tag]


def _modes_fields(modes: Modes | None) -> Fields:
    """Distributions that are predictors have the fields of responses, with a prefix."""
    if modes is None:
        return {"x_loadings": _NOTHING}
    own = _tagged(Distributions, "response", modes.x) | {"loadings": modes.loadings}
    own["response_names"] = np.array(modes.x.names or (), str)
    return {f"x_{name}": value for name, value in own.items()}


def _read_modes(fields: Fields) -> Modes | None:
    if not fields["x_loadings"].size:
        return None
    x = _read_distributions({k[2:]: value for k, value in fields.items() if k.startswith("x_")})
    if fields["x_loadings"].shape != (len(x), fields["x"].shape[1]):
        raise ValueError("x_loadings does not match x")
    return Modes(x, Embedding.of(x), fields["x_loadings"])


def _read_distributions(fields: Fields) -> Distributions:
    space = _class_of(Distributions, "response", fields)
    y = space.from_fields(fields, _names(fields["response_names"], "response_names"))
    check_responses(y)
    return y


def _search_fields(search: Any) -> Fields:
    if search is None:
        return {"search_bandwidths": _NOTHING}
    if not isinstance(search, BandwidthSearch):
        raise ValueError("a model's own record of tuning cannot be saved; fit with fit.model")
    return saved_fields(search, "search_")


def _read_search(fields: Fields) -> Any:
    bandwidths = fields["search_bandwidths"]
    if not bandwidths.size:
        return None
    errors, at_edge = fields["search_errors"], fields["search_at_edge"]
    if errors.shape != bandwidths.shape or at_edge.shape != bandwidths.shape[:-1]:
        raise ValueError("the arrays of the bandwidth search differ in shape")
    return BandwidthSearch(
        bandwidths=to_device(bandwidths),
        errors=to_device(errors),
        at_edge=at_edge.astype(bool),
        status=fields["search_status"].astype(np.int32),
        folds=int(fields["search_folds"]),
    )


def _names(array: np.ndarray, what: str) -> tuple[str, ...] | None:
    if array.ndim != 1 or (array.size and array.dtype.kind != "U"):
        raise ValueError(f"{what} is not a list of names")
    return tuple(array.tolist()) or None
