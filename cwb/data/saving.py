"""Saved fits. The format is set out in docs/cli.md; a change to it needs a new version."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from cwb import regression
from cwb.arrays import is_concrete, to_device
from cwb.data.archive import damaged, read_archive, write_archive
from cwb.data.table.predictors import Predictors
from cwb.models import Model
from cwb.models.bandwidth import BandwidthSearch
from cwb.models.base import check_model
from cwb.models.precision import checked_precision, checked_sizes
from cwb.modules import Fields, subclasses
from cwb.predictors.centring import centre_predictors
from cwb.regression import Fit
from cwb.solvers import Solver
from cwb.spaces import Distributions

FORMAT = "cwb fit"
FORMAT_VERSION = 3
# What versions 2 and 3 added. A fit is written in the oldest version that holds it, so that as
# many releases as possible open it.
_SCALE = "gaussian_scale"
_SINCE_THREE = ("sizes", "weights", "model_formula", "points")

# The solver of a fit that records none.
_EXACT = "exact"
# What does not apply is stored empty, never left out, so that a lost field is noticed.
_NOTHING = np.zeros(0)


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
    x = np.asarray(fit.centred, np.float64) + np.asarray(fit.origin, np.float64)
    response = _tagged(Distributions, "response", fit.y)
    solver = {"solver": _EXACT} if fit.solver is None else _tagged(Solver, "solver", fit.solver)
    model = _tagged(Model, "model", fit.model)
    # A fit made under jit was never checked, and a file that cannot be loaded helps nobody.
    fit.y.check()
    centred, origin = centre_predictors(x)
    fit.model.expansion(centred.reshape(len(x), -1), origin.reshape(-1), fit.predictor_names)
    type(fit.model).from_fields(model)
    fields = {
        "format": FORMAT,
        "x": x,
        "predictor_names": np.array(fit.predictor_names or (), str),
        "response_names": np.array(fit.y.names or (), str),
        **response,
        **model,
        **_search_fields(fit.search),
        **solver,
    }
    for name, check in (("sizes", checked_sizes), ("weights", checked_precision)):
        if getattr(fit, name) is not None:
            fields[name] = check(getattr(fit, name), len(x))
    if any(name in fields for name in _SINCE_THREE):
        # Several fields are optional by now, so a list tells a lost one from one never written.
        fields |= {"format_version": 3, "fields": np.array(list(fields))}
    write_archive(Path(path), {"format_version": 2 if _SCALE in fields else 1} | fields)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `save` or ``cwb fit`` wrote.

    Its arrays take the precision that JAX is set to. A `Linear` fit finds its maps again.

    Raises:
        ValueError: If the file is damaged, is not a saved fit, or is of a newer format.

    >>> import cwb, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cwb.save(cwb.fit([0, 1], cwb.Quantiles([[0, 1], [2, 4]])), f"{folder}/fit.npz")
    ...     cwb.load(f"{folder}/fit.npz")
    Fit(Quantiles(2, 2 levels), Global())
    """
    return build_fit(read_fields(Path(path)), Path(path))


def read_fields(path: Path) -> Fields:
    """The arrays of a file that is a saved fit of a known version."""
    fields = read_archive(path)
    if str(fields.get("format")) != FORMAT:
        hint = " It holds predictions; the fit is in fit.npz." if "converged" in fields else ""
        raise ValueError(f"{path} is not a saved fit.{hint}")
    version = fields.get("format_version", _NOTHING)
    if version.shape != () or version.dtype.kind not in "iu" or version < 1:
        raise damaged(path, "it has no valid format version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this cwb reads up to version "
            f"{FORMAT_VERSION}: a newer release wrote it. Upgrade cwb to open it."
        )
    contents = fields.get("fields", np.array(["fields"]))
    if version >= 3 and (contents.ndim != 1 or contents.dtype.kind != "U" or not contents.size):
        raise damaged(path, "its list of fields is not a list of names")
    promised = {1: [], 2: [_SCALE], 3: np.ravel(contents).tolist()}
    if lost := [name for name in promised[int(version)] if name not in fields]:
        raise damaged(path, f"it has no field {lost[0]!r}")
    return fields


def is_float64(fields: Fields) -> bool:
    """Whether the responses were saved in double precision."""
    return any(
        fields.get(name, np.float32(0)).dtype == float for name in ("mass", "values", "means")
    )


def build_fit(fields: Fields, path: Path) -> Fit:
    """Make the fit through the public constructors, so that all their checks apply."""
    try:
        x, names = fields["x"], _names(fields["predictor_names"])
        if names and len(names) != x[0].size:
            raise ValueError("predictor_names does not match x")
        search, model = _read_search(fields), _class_of(Model, "model", fields).from_fields(fields)
        space, solver = _class_of(Distributions, "response", fields), None
        y = space.from_fields(fields, _names(fields["response_names"]))
        if str(fields["solver"]) != _EXACT:
            solver = _class_of(Solver, "solver", fields).from_fields(fields)
        x = Predictors.named(x, names) if names else x
        # Set afterwards, so that loading neither drops a response nor repeats fitting's advice.
        sizes = checked_sizes(fields.get("sizes"), len(y))
        weights = checked_precision(fields.get("weights"), len(y))
        fit = regression.fit(x, y, check_model(model, names, x[0].size, weights), solver)
    except KeyError as cause:
        raise damaged(path, f"it has no field {cause}") from None
    except (ValueError, TypeError, IndexError) as cause:
        raise damaged(path, str(cause)) from None
    return dataclasses.replace(fit, search=search, sizes=sizes, weights=weights)


def _tagged(seam: type, key: str, part: Any) -> Fields:
    """The fields of a space, model or solver, with the name of its class under ``key``."""
    kind = type(part)
    tag = vars(kind).get("saved_as")
    if tag is None or _classes(seam)[tag] is not kind:
        raise ValueError(
            f"a fit with the {key} {kind.__name__} cannot be saved: a file holds no code, and this "
            "class has no name of its own by which load could find it. Set `saved_as` in the "
            "class, or save x and y and fit them again"
        )
    writer = next(parent for parent in kind.__mro__ if "to_fields" in vars(parent))
    if writer is not seam and len(dataclasses.fields(kind)) > len(dataclasses.fields(writer)):
        raise ValueError(f"{kind.__name__} adds fields, so saving it needs its own to_fields")
    arrays = {name: np.asarray(value) for name, value in part.to_fields().items()}
    if objects := [name for name, array in arrays.items() if array.dtype == object]:
        raise ValueError(f"{kind.__name__} cannot be saved: {objects[0]} is not numbers or text")
    return {key: tag, **arrays}


def _classes(seam: type) -> dict[str, Any]:
    """The classes that can be saved, by name. Nothing takes the place of one of cwb's own."""
    found: dict[str, Any] = {}
    for kind in subclasses(seam):
        tag = vars(kind).get("saved_as")
        if tag and not (tag in found and found[tag].__module__.startswith("cwb.")):
            found[tag] = kind
    return found


def _class_of(seam: type, key: str, fields: Fields) -> Any:
    tag, known = str(fields[key]), _classes(seam)
    if tag not in known:
        raise ValueError(
            f"{key} is {tag[:40]!r}, which is none of {', '.join(known)}. If it is a class of "
            "your own, import that first"
        )
    return known[tag]


def _search_fields(search: Any) -> Fields:
    if search is None:
        return {"search_bandwidths": _NOTHING}
    if not isinstance(search, BandwidthSearch):
        raise ValueError("a model's own record of tuning cannot be saved; fit with fit.model")
    return {
        "search_bandwidths": np.asarray(search.bandwidths),
        "search_errors": np.asarray(search.errors),
        "search_at_edge": np.asarray(search.at_edge),
        "search_status": np.asarray(search.status),
        "search_folds": search.folds,
    }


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


def _names(array: np.ndarray) -> tuple[str, ...] | None:
    if array.ndim != 1 or (array.size and array.dtype.kind != "U"):
        raise ValueError("names are not a list of texts")
    return tuple(array.tolist()) or None
