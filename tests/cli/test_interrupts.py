"""Ctrl-C at chosen moments: exit code 130, one line, and the folder as it was."""

import gc
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import cwb
from cwb.cli import console, files, main

FIT = Path(__file__).parent.parent / "data" / "fits" / "v1_quantiles.npz"
PREDICT = ["predict", str(FIT), "--at", "2003", "--out", "out"]
MESSAGE = "cwb: error: interrupted.\n"
posix = pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")

# Runs the command, and interrupts it when it first imports a given module.
DRIVER = """
import atexit, gc, os, runpy, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
entry, module, manner = (sys.argv.pop(1) for _ in range(3))

def plainly(*_):
    signal.raise_signal(signal.SIGINT)

def in_a_collection():
    gc.callbacks.append(plainly)
    gc.collect()
    gc.callbacks.remove(plainly)

def in_compiled_code():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(1e4)

class Trigger:
    def find_spec(self, name, *_):
        if name == module:
            globals()[manner]()

sys.meta_path.insert(0, Trigger())
atexit.register(plainly if module == "the end" else list)
if entry == "module":
    runpy.run_module("cwb", run_name="__main__")
from cwb.cli import main
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def earlier(tmp_path, monkeypatch):
    """The contents of a folder that holds an earlier run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(console, "QUIET_SECONDS", 1e6)
    monkeypatch.setattr(files, "write_figure", lambda _, path: path.touch() or [])
    Path("out").mkdir()
    for name in ("figure.png", "summary.csv", "notes.txt"):
        Path("out", name).write_text(f"earlier {name}")
    return contents()


@pytest.fixture(autouse=True)
def callers_handlers():
    """A handler that never raises, so that no interrupt can leave a test; it must be put back."""
    heard, hook = [], sys.unraisablehook

    def handler(*_):
        heard.append(True)

    before = signal.signal(signal.SIGINT, handler)
    yield
    assert signal.signal(signal.SIGINT, before) is handler and not heard
    assert sys.unraisablehook is hook


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def drive(*arguments):
    command = [sys.executable, "-c", DRIVER, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=240)


def plainly(*_):
    signal.raise_signal(signal.SIGINT)


def in_a_collection():
    gc.callbacks.append(plainly)
    try:
        gc.collect(0)
    finally:
        gc.callbacks.remove(plainly)


def as_another_error():
    try:
        plainly()
    except KeyboardInterrupt:
        raise RuntimeError("a library's own error") from None


def interrupt_before(owner, name, manner, monkeypatch):
    function = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kw: manner() or function(*args, **kw))


@posix
@pytest.mark.parametrize(
    ("entry", "module", "manner"),
    [
        ("script", "cwb.cli.interrupts", "plainly"),
        ("module", "cwb.cli.interrupts", "plainly"),
        ("script", "numpy", "plainly"),
        ("module", "jax", "in_a_collection"),
        ("script", "jax", "in_compiled_code"),
        ("module", "pandas", "in_a_collection"),
        ("script", "matplotlib.backends.backend_agg", "in_a_collection"),
    ],
)
def test_a_process_stops_at_any_moment(entry, module, manner, earlier):
    done = drive(entry, module, manner, *PREDICT)
    said = [line for line in done.stderr.splitlines(keepends=True) if not line.startswith("[")]
    assert (done.returncode, done.stdout, said) == (130, "", [MESSAGE])
    assert contents() == earlier


@posix
def test_a_process_that_has_finished_keeps_its_exit_code():
    done = drive("script", "the end", "plainly", "--version")
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("manner", [plainly, in_a_collection, as_another_error])
@pytest.mark.parametrize(("owner", "name"), [(cwb, "predict"), (files, "write_figure")])
def test_a_call_returns_130(owner, name, manner, earlier, monkeypatch, capsys):
    interrupt_before(owner, name, manner, monkeypatch)
    assert main(PREDICT) == 130
    assert capsys.readouterr() == ("", MESSAGE)
    assert contents() == earlier


@pytest.mark.parametrize("folder", ["out", "new/deep"])
def test_files_move_back_however_often_the_key_is_pressed(folder, earlier, monkeypatch):
    replace = os.replace

    def interrupted(source, target):
        if Path(source).parent.name in ("new", "old") and Path(source).name == "summary.csv":
            plainly()
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    assert main([*PREDICT[:-1], folder]) == 130
    assert contents() == earlier


def test_once_the_files_are_in_place_the_run_has_succeeded(monkeypatch, capsys):
    interrupt_before(console.Console, "finish", plainly, monkeypatch)
    assert main(PREDICT) == 0
    assert "Wrote" in capsys.readouterr().out and Path("out/prediction.npz").exists()


def test_an_ignored_signal_stays_ignored(monkeypatch):
    interrupt_before(cwb, "predict", plainly, monkeypatch)
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    code = main(PREDICT)
    assert (code, signal.signal(signal.SIGINT, before)) == (0, signal.SIG_IGN)


def test_another_thread_may_run_the_command():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(main, PREDICT).result() == 0


def test_the_package_loads_on_first_use_and_changes_no_setting():
    script = """if True:
        import sys, cwb.cli
        assert not {"jax", "numpy"} & set(sys.modules)
        import jax
        before = dict(jax.config.values)
        import cwb.limits
        assert cwb.montecarlo.Study and set(dir(cwb)) == set(cwb.__all__)
        assert cwb.data.notes.DataWarning and cwb.crossvalidation.BandwidthWarning
        assert cwb.spaces.Distributions and cwb.solvers.Solver
        assert cwb.fit and not {"pandas", "matplotlib", "ott"} & set(sys.modules)
        assert all(jax.config.values[name] == value for name, value in before.items())
    """
    subprocess.run([sys.executable, "-c", script], check=True)
    assert all(hasattr(cwb, name) for name in cwb.__all__)
    assert not any(hasattr(cwb, name) for name in ("absent", "no.such", "__pycache__"))
