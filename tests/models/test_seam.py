"""Nothing outside `models/` may ask which model an experiment has, only what its traits are."""

import subprocess
import sys
from pathlib import Path

import orjson
import pytest

from thompson_agent.config.models import MODELS

ROOT = Path(__file__).parents[2]
OUTPUTS = ["status", "report", "page", "metrics", "allocations", "decisions", "dead_letters"]


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    command = [sys.executable, "-m", "tests.models.renamed", tmp_path_factory.mktemp("states")]
    result = subprocess.run(command, cwd=ROOT, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
    return orjson.loads(result.stdout)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("name", MODELS)
def test_an_empty_subclass_under_another_name_shows_the_same(outputs, name, output):
    assert outputs[name][output]
    assert outputs[f"other_{name}"][output] == outputs[name][output]
