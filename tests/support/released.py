"""A release's code, taken from git history, to run beside today's."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

FIRST_RELEASE = "1eacb21"
RELEASES = {FIRST_RELEASE: 1, "139f608": 2}
"""Each release's commit, and the format of the state that it writes."""
_CHECKOUT = Path(__file__).parents[2]


class NoHistory(Exception):
    """This checkout cannot supply the released code."""


def released_environment(folder, release=FIRST_RELEASE):
    """Unpacks the release in `folder`. `python -m thompson_agent` runs it in this environment."""
    archive = folder / "release.zip"
    command = ["git", "-C", _CHECKOUT, "archive", "--output", archive, release, "agent"]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except FileNotFoundError:
        raise NoHistory(f"the code of {release} comes from git, which is not installed") from None
    except subprocess.CalledProcessError as error:
        raise NoHistory(f"git has no commit {release} here: {error.stderr.strip()}") from None
    shutil.unpack_archive(archive, folder)
    environment = {"PYTHONPATH": str(folder / "agent")}
    where = [sys.executable, "-c", "import thompson_agent; print(thompson_agent.__file__)"]
    found = subprocess.check_output(where, env=os.environ | environment, text=True)
    assert found.startswith(str(folder)), f"{found} is imported in place of the release"
    return environment
