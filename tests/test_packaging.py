"""Installs the package as users do, and runs the demo from outside the checkout.

Nothing is downloaded. The new environment gets links to the installed copies of the dependencies
that the package declares, and to no others, so an undeclared one still fails.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def build_wheel(folder):
    """By way of the source distribution, as a release is built."""
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    return wheel


def commit_to_git(folder):
    """The working tree, less what git would ignore."""
    if not shutil.which("git"):
        pytest.skip("git is not on the PATH")
    shutil.copytree(ROOT / "agent", folder / "agent")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    # A git hook's variables would aim these commands at the checkout.
    plain = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy the tree"]):
        run("git", *step, cwd=folder, env=plain)
    return f"git+{folder.as_uri()}"


def link_dependencies(distribution, extras, site):
    for requirement in map(Requirement, distribution.requires or ()):
        marker = requirement.marker
        if marker and not any(marker.evaluate({"extra": extra}) for extra in ("", *extras)):
            continue
        needed = metadata.distribution(requirement.name)
        assert requirement.specifier.contains(needed.version, prereleases=True)
        for name in {path.parts[0] for path in needed.files} - {"..", "__pycache__"}:
            if not (site / name).exists():
                (site / name).symlink_to(needed.locate_file(name))
        link_dependencies(needed, requirement.extras, site)


@pytest.mark.parametrize(
    ("publish", "arguments", "words"),
    [
        (build_wheel, ["demo", "--seconds", "1"], "exactly as sent"),
        (commit_to_git, ["--version"], "version"),
    ],
    ids=["wheel", "git"],
)
def test_an_installed_copy_is_whole_and_runs(publish, arguments, words, tmp_path):
    """Both copies hold the same files, so one run of the demo speaks for both."""
    source, home = publish(tmp_path / "source"), tmp_path / "environment"
    venv.create(home, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    clean = {key: value for key, value in os.environ.items() if not key.startswith(("PY", "GIT"))}

    # Only this step borrows pip and the build backend.
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    tools = clean | {"PYTHONPATH": sysconfig.get_path("purelib")}
    run(home / "bin/python", "-m", "pip", "install", *offline, source, env=tools, cwd=tmp_path)
    (installed,) = metadata.distributions(path=[str(site)])
    link_dependencies(installed, ["demo"], site)

    def files(package):
        found = (path for path in package.rglob("*") if path.is_file() and path.suffix != ".pyc")
        return {path.relative_to(package) for path in found}

    assert files(site / "thompson_agent") == files(ROOT / "agent/thompson_agent")
    assert words in run(home / "bin/thompson-agent", *arguments, env=clean, cwd=tmp_path)
