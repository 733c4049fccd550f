"""Fixtures shared by the tests and the docstring examples."""

import gc
import os
import time
from pathlib import Path

import jax
import pytest
from hypothesis import settings

ROOT = Path(__file__).parent

os.environ.setdefault("MPLBACKEND", "Agg")
# Keeping every operation's Python stack takes a seventh of the time of tracing.
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "false")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Each worker has one core, on which a second thread of BLAS would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if jax.__version_info__ < (0, 11):  # A later XLA may not know these, and would abort.
    # The tests' own jits run once on tiny data, so compile them as quickly as possible. What cwb
    # compiles for a concrete call keeps the options that users get.
    _quick = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    _quick += " --xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", _quick)
# Compilation is most of the suite's time; workers and child processes share what is compiled.
_cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
jax.config.update("jax_compilation_cache_dir", _cache)
_least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
jax.config.update("jax_persistent_cache_min_compile_time_secs", float(_least))
# Traced programs are millions of lasting objects, which the default would search again and again.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference outputs that sits beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        if os.environ.get("CI") == "true":
            pytest.fail("the reference data folder is missing")
        pytest.skip("the reference data folder is not beside this checkout")
    return folder


@pytest.fixture(autouse=True)
def _release_programs():
    """Linux gives a process 65,530 memory maps, and the tests' own programs would take more."""
    started, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    may_have_compiled = time.monotonic() - started > 0.5
    if may_have_compiled and maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.fixture
def compiled():
    """The names of the programs compiled or read from the cache since the list was cleared."""
    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def x64():
    """Run the test in float64."""
    with jax.enable_x64(True):
        yield
