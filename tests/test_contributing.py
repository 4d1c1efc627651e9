"""The first change in CONTRIBUTING.md, made step by step in a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "CONTRIBUTING.md").read_text()


def block(language):
    return textwrap.dedent(re.search(f"```{language}\n(.*?) *```", PAGE, re.DOTALL)[1])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a command with the changed package, and returns what it prints."""
    package = tmp_path_factory.mktemp("agent") / "thompson_agent"
    shutil.copytree(ROOT / "agent/thompson_agent", package)
    (package / "models/pooled.py").write_text(block("python"))
    table, entry = package / "config/models.py", re.search(r'`("pooled": .*?)`', PAGE)[1]
    table.write_text(table.read_text().replace("MODELS = {", f"MODELS = {{{entry},"))

    def run(command, folder):
        environment = os.environ | {"PYTHONPATH": str(package.parent)}
        result = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
        assert result.returncode == 0, (result.stdout + result.stderr).decode()
        return result.stdout.decode()

    return run


def test_the_model_meets_the_contract(run):
    suite = ["tests/models/test_contract.py", "-k", "pooled", "-p", "no:cacheprovider"]
    assert " passed" in run([sys.executable, "-m", "pytest", *suite], ROOT)


def test_the_untried_arm_starts_near_its_siblings(run, tmp_path):
    script = block("sh").replace(".venv/bin/thompson-agent", '"$0" -m thompson_agent')
    status = run(["sh", "-ec", script, sys.executable], tmp_path)
    percent = re.search(r"^ c +0 +0 +0 +([\d.]+)%", status, re.MULTILINE)[1]
    assert 2 < float(percent) < 3
