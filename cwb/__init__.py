"""Conditional Wasserstein barycenters: regression with distributions as responses."""

# __init__.pyi lists the exports and the module of each.
# Each export loads on first use, so that the command can take charge of Ctrl-C before JAX loads.
import ast
import importlib.util

__version__ = "0.1.0"

_STUB = ast.parse(__loader__.get_data(__file__ + "i"))
_MODULE_OF_EXPORT = {
    alias.name: statement.module
    for statement in _STUB.body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(_MODULE_OF_EXPORT)


def __getattr__(name: str) -> object:
    if (module := _MODULE_OF_EXPORT.get(name, __name__)) != __name__:
        globals()[name] = getattr(importlib.import_module(module), name)
        return globals()[name]
    if name.startswith("_") or not (
        name.isidentifier() and importlib.util.find_spec(f"cwb.{name}")
    ):
        raise AttributeError(f"module 'cwb' has no attribute {name!r}")
    return importlib.import_module(f"cwb.{name}")


def __dir__() -> list[str]:
    return __all__
