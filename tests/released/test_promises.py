"""Programs written against a release keep working, and keep their answers."""

import json
import pkgutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from tests.released import record

RELEASED = json.loads(record.SIGNATURES.read_text())
ROOT = Path(__file__).parents[2]


def assert_accepts_old_calls(new, old):
    """Parameters may be added with defaults, after the old positional ones."""

    def positional(parameters):
        return [p for p in parameters if p[1] != "KEYWORD_ONLY"]

    assert positional(new)[: len(positional(old))] == positional(old)
    assert all(p in new for p in old)
    assert all(p in old or p[2] is not None or p[1].startswith("VAR") for p in new)


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_name_keeps_its_signature(path):
    old, new = RELEASED[path], record.describe(path)
    assert set(old.get("bases", ())) <= set(new.get("bases", ()))
    assert old.get("values", {}).items() <= new.get("values", {}).items()
    if old.get("parameters"):
        assert_accepts_old_calls(new["parameters"], old["parameters"])
    for name, parameters in old.get("members", {}).items():
        assert name in new["members"]
        if parameters:
            assert_accepts_old_calls(new["members"][name], parameters)


def test_every_public_name_is_on_record():
    assert set(record.public_paths()) <= set(RELEASED), "run python -m tests.released.record"


def test_every_released_kind_of_experiment_is_where_configs_look_for_it():
    kinds = Path(__file__).with_name("kinds.txt").read_text().split()
    configs = (tomllib.loads(path.read_text()) for path in (ROOT / "configs").glob("*.toml"))
    assert {config["kind"] for config in configs} <= set(kinds)
    for kind in kinds:
        assert pkgutil.resolve_name(f"experiments.{kind}")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", record.CASES)
def test_the_answers_are_the_stored_ones(name):
    case, tolerance = record.CASES[name]
    with np.load(record.OUTPUTS) as stored:
        for k, found in enumerate(case()):
            expected = stored[f"{name}_{k}"]
            assert found.shape == expected.shape
            assert np.abs(found - expected).sum() <= tolerance * np.abs(expected).sum(), k
