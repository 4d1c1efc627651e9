"""Nothing outside `models/` may ask which model an experiment has, only what its traits are."""

import ast
import subprocess
import sys
from pathlib import Path

import orjson
import pytest

from thompson_agent.config.models import MODELS

ROOT = Path(__file__).parents[2]
OUTPUTS = ["status", "report", "page", "metrics", "allocations", "decisions", "dead_letters"]
PACKAGE = ROOT / "agent/thompson_agent"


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


def compares_model_name(node):
    """Whether the code compares some `.model` with text, or with a collection of it."""
    if not isinstance(node, ast.Compare):
        return False
    sides = [node.left, *node.comparators]
    has_model = any(isinstance(each, ast.Attribute) and each.attr == "model" for each in sides)
    literals = ast.Constant, ast.Tuple, ast.List, ast.Set
    return has_model and any(isinstance(each, literals) for each in sides)


def test_no_code_tests_for_the_name_of_a_model():
    found = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if compares_model_name(node)
    ]
    assert not found
