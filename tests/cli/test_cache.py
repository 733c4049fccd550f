"""The compilation cache heals itself, and is kept from other users."""

import os
import platform
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from jax._src.compilation_cache import decompress_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import cwb
from cwb.cli import cache, console, files, main

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Linux's folders and permissions")
FIT = Path(__file__).parent.parent / "data" / "fits" / "v1_quantiles.npz"
FOLDER = "jax_compilation_cache_dir"
LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


@pytest.fixture(autouse=True)
def default(tmp_path, monkeypatch):
    """The default folder, with JAX told of none."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    names = (FOLDER, LEAST_SECONDS, "jax_compilation_cache_max_size")
    before = {name: jax.config.values[name] for name in names}
    jax.config.update(FOLDER, None)
    reset_cache()
    yield tmp_path / "cwb" / "jax"
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_truncated_entry_is_replaced_in_silence(default, named, kept, monkeypatch, capsys):
    folder, predict = default.parent / "named" if named else default, cwb.predict
    if named:
        jax.config.update(FOLDER, str(folder))

    def compile_too(*args, **kwargs):
        jax.config.update(LEAST_SECONDS, 0)

        def marker(x):
            return x + 1

        assert jax.jit(marker)(np.float32(1)) == 2
        return predict(*args, **kwargs)

    monkeypatch.setattr(cwb, "predict", compile_too)
    monkeypatch.setattr(console, "QUIET_SECONDS", 1e6)
    monkeypatch.setattr(files, "write_figure", lambda *_: [])
    command = ["predict", str(FIT), "--at", "2003", "--out", str(default.parent / "out")]
    assert main(command) == 0
    (entry,) = folder.glob("jit_marker-*-cache")
    whole = entry.read_bytes()
    entry.write_bytes(whole[: int(kept * len(whole))])
    assert main(command) == 0
    replaced = entry.stat().st_mtime_ns
    assert main(command) == 0
    assert entry.stat().st_mtime_ns == replaced and entry.stat().st_size > 0.9 * len(whole)
    assert capsys.readouterr().err == ""


def test_other_programs_and_other_warnings_are_left_alone(tmp_path):
    jax.config.update(FOLDER, str(tmp_path))
    for name in ("jit_f-1-cache", "jit_f-1-atime", "jit_fg-2-cache"):
        (tmp_path / name).touch()
    assert not cache.drop_unreadable_entry("Something else about 'jit_fg'")
    assert cache.drop_unreadable_entry(
        "Error reading persistent compilation cache entry for 'jit_f'"
    )
    assert os.listdir(tmp_path) == ["jit_fg-2-cache"]


@pytest.mark.parametrize(
    ("which", "mode"),
    [("default", 0o777), ("default", 0o770), ("parent", 0o777), ("named", 0o1777)],
)
def test_a_folder_that_others_may_write_to_is_not_used(default, which, mode):
    default.mkdir(mode=0o700, parents=True)
    (default.parent if which == "parent" else default).chmod(mode)
    if which == "named":
        jax.config.update(FOLDER, str(default))
    with pytest.warns(UserWarning, match="others may write"):
        cache.use_compilation_cache()
    assert jax.config.values[FOLDER] is None and not os.listdir(default)


def test_another_users_folder_is_not_used(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.warns(UserWarning, match="another user owns"):
        cache.use_compilation_cache()
    assert jax.config.values[FOLDER] is None


def test_a_new_folder_is_private_under_any_umask(default):
    before = os.umask(0)
    try:
        with warnings.catch_warnings(action="error"):
            cache.use_compilation_cache()
    finally:
        os.umask(before)
    assert jax.config.values[FOLDER] == str(default) and default.stat().st_mode & 0o777 == 0o700


@pytest.mark.skipif(platform.machine() != "x86_64", reason="x86's instructions")
@pytest.mark.parametrize(("flags", "absent"), [("", "avx512f"), ("--xla_cpu_max_isa=AVX", "avx2")])
def test_a_second_run_loads_its_code_in_silence(default, flags, absent):
    """XLA prints errors when it loads code that it compiled for AVX-512."""
    script = (
        "import jax, numpy, cwb.cli.cache; cwb.cli.cache.use_compilation_cache();"
        f"jax.config.update('{LEAST_SECONDS}', 0); jax.numpy.exp(numpy.ones(99))"
    )
    environment = {k: v for k, v in os.environ.items() if k != FOLDER.upper()}
    for _ in range(2):
        done = subprocess.run(
            [sys.executable, "-c", script],
            env=environment | {"XLA_FLAGS": flags},
            capture_output=True,
        )
        assert (done.returncode, done.stderr) == (0, b"")
    (entry,) = default.glob("jit_exp-*-cache")
    code = decompress_executable(entry.read_bytes())
    assert f"-{absent},".encode() in code and b"prefer-no-gather" not in code
