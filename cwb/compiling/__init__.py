"""How cwb's own programs are compiled and kept, run in threads, and placed on a user's mesh."""

from cwb.compiling.closures import as_one_program
from cwb.compiling.meshes import on_any_mesh
from cwb.compiling.numpy_calls import in_numpy, numpy_if_concrete, on_host
from cwb.compiling.programs import compiled, for_each_precision, quick_options
from cwb.compiling.rehearsal import compiled_together
from cwb.compiling.threads import core_count, in_threads, meanwhile, side_by_side

__all__ = [
    "as_one_program",
    "compiled",
    "compiled_together",
    "core_count",
    "for_each_precision",
    "in_numpy",
    "in_threads",
    "meanwhile",
    "numpy_if_concrete",
    "on_any_mesh",
    "on_host",
    "quick_options",
    "side_by_side",
]
