"""Saved fits. The format is set out in docs/cli.md; a change to it needs a new version."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from cwb import regression
from cwb.arrays import is_concrete, to_device
from cwb.data.archive import damaged, read_archive, write_archive
from cwb.grid import Grid
from cwb.models import Global, Local, Model, centre_predictors
from cwb.regression import Fit
from cwb.solvers import Linear, Sharp, Sinkhorn, Solver
from cwb.spaces.base import Distributions, with_leaves
from cwb.spaces.densities import Densities
from cwb.spaces.gaussians import Gaussians
from cwb.spaces.quantiles import Quantiles

FORMAT = "cwb fit"
FORMAT_VERSION = 1

_SOLVERS = {"sinkhorn": Sinkhorn, "sharp": Sharp, "linear": Linear}
# What does not apply is stored empty, never left out, so that a lost field is noticed.
_NOTHING = np.zeros(0)

Fields = dict[str, Any]


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit to one ``.npz`` file, which every later release will open.

    The file holds plain arrays and a format version, and no pickle. It replaces ``path`` in one
    step, so a failure leaves what was there.

    Args:
        fit: What `fit` returned. One with its own ott geometry is refused.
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
    if getattr(fit.solver, "geometry", None) is not None:
        raise ValueError(
            "a fit with its own ott geometry cannot be saved, since a geometry may hold code. Save "
            "cwb.fit(fit.x, fit.y, fit.model), and fit its x, y and model with the geometry again"
        )
    x = np.asarray(fit.centred, np.float64) + np.asarray(fit.origin, np.float64)
    model = _model_fields(fit.model)
    # A fit made under jit was never checked, and a file that cannot be loaded helps nobody.
    fit.y.check()
    centre_predictors(x)
    _read_model(model)
    fields = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "x": x,
        "predictor_names": np.array(fit.predictor_names or (), str),
        "response_names": np.array(fit.y.names or (), str),
        **_response_fields(fit.y),
        **model,
        **_search_fields(fit.search),
        **_solver_fields(fit.solver),
    }
    write_archive(Path(path), fields)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `save` or ``cwb fit`` wrote.

    Its arrays take the precision that JAX is set to. A `Linear` fit finds its maps again.

    Raises:
        ValueError: If the file is damaged, is not a saved fit, or is of a newer format.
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
        search, model = _read_search(fields), _read_model(fields)
        fit = regression.fit(x, _read_responses(fields), model, _read_solver(fields))
    except KeyError as cause:
        raise damaged(path, f"it has no field {cause}") from None
    except (ValueError, TypeError, IndexError) as cause:
        raise damaged(path, str(cause)) from None
    return dataclasses.replace(fit, search=search, predictor_names=names)


def _response_fields(y: Distributions) -> Fields:
    if isinstance(y, Quantiles):
        return {
            "response": "quantiles",
            "values": np.asarray(y.values),
            "levels": y.levels,
            "support": np.array(y.support),
        }
    if isinstance(y, Gaussians):
        return {
            "response": "gaussians",
            "means": np.asarray(y.means),
            "covariances": np.asarray(y.covariances),
        }
    assert isinstance(y, Densities)
    return {
        "response": "densities",
        "mass": np.asarray(y.mass),
        "grid_bounds": np.array(y.grid.bounds),
        "grid_scale": np.array(y.grid.scale),
        "grid_mask": _NOTHING if y.grid.mask is None else y.grid.mask,
    }


def _read_responses(fields: Fields) -> Distributions:
    kind = _choice(fields, "response", ("quantiles", "gaussians", "densities"))
    names = _names(fields["response_names"])
    if kind == "quantiles":
        lower, upper = (None if np.isinf(end) else end for end in fields["support"])
        return Quantiles(fields["values"], fields["levels"], lower, upper, names=names)
    if kind == "gaussians":
        return Gaussians(fields["means"], fields["covariances"], names=names)
    mass, mask = fields["mass"], fields["grid_mask"]
    grid = Grid(
        fields["grid_bounds"],
        mass.shape[1:],
        mask=mask if mask.size else None,
        scale=fields["grid_scale"],
    )
    y = Densities(mass, grid, names=names)
    # Normalising twice moves the last digit, and predictions would not repeat exactly.
    is_as_saved = mass.dtype == y.mass.dtype and np.allclose(mass, y.mass, rtol=1e-5, atol=1e-30)
    return with_leaves(y, to_device(mass)) if is_as_saved else y


def _model_fields(model: Model) -> Fields:
    if isinstance(model, Global):
        return {"model": "global"}
    bandwidth = np.asarray(model.bandwidth, np.float64)
    return {"model": "local", "kernel": model.kernel, "bandwidth": bandwidth}


def _read_model(fields: Fields) -> Model:
    if _choice(fields, "model", ("global", "local")) == "global":
        return Global()
    return Local(fields["bandwidth"].tolist(), str(fields["kernel"]))


def _search_fields(search: Any) -> Fields:
    if search is None:
        return {"search_bandwidths": _NOTHING}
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
    from cwb.crossvalidation import BandwidthSearch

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


def _solver_fields(solver: Solver | None) -> Fields:
    if solver is None:
        return {"solver": "exact"}
    return {
        "solver": next(name for name, kind in _SOLVERS.items() if isinstance(solver, kind)),
        "blur": float(solver.blur),
        "tol": solver.tol,
        "max_iterations": int(solver.max_iterations),
    }


def _read_solver(fields: Fields) -> Solver | None:
    name = _choice(fields, "solver", ("exact", *_SOLVERS))
    if name == "exact":
        return None
    return _SOLVERS[name](*(fields[key].item() for key in ("blur", "tol", "max_iterations")))


def _choice(fields: Fields, name: str, known: tuple[str, ...]) -> str:
    found = str(fields[name])
    if found not in known:
        raise ValueError(f"{name} is {found[:40]!r}, which is none of {', '.join(known)}")
    return found


def _names(array: np.ndarray) -> tuple[str, ...] | None:
    if array.ndim != 1 or (array.size and array.dtype.kind != "U"):
        raise ValueError("names are not a list of texts")
    return tuple(array.tolist()) or None
