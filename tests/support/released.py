"""The first release's code, taken from git history, to run beside today's."""

import shutil
import subprocess
from pathlib import Path

RELEASE = "1eacb21"
_CHECKOUT = Path(__file__).parents[2]


class NoHistory(Exception):
    """This checkout cannot supply the released code."""


def released_environment(folder):
    """Unpacks the release in `folder`. `python -m thompson_agent` runs it in this environment."""
    archive = folder / "release.zip"
    command = ["git", "-C", _CHECKOUT, "archive", "--output", archive, RELEASE, "agent"]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except FileNotFoundError:
        raise NoHistory(f"the code of {RELEASE} comes from git, which is not installed") from None
    except subprocess.CalledProcessError as error:
        raise NoHistory(f"git has no commit {RELEASE} here: {error.stderr.strip()}") from None
    shutil.unpack_archive(archive, folder)
    return {"PYTHONPATH": str(folder / "agent")}
