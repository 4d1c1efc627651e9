"""Outside programs that tests need."""

import os
import shutil

import pytest


def unavailable(reason):
    """Skips the test, except in a run that must be complete."""
    (pytest.fail if os.environ.get("THOMPSON_TEST_BROKER") == "apache" else pytest.skip)(reason)


def program(*names):
    """The path of the first of these programs that is installed."""
    return next(filter(None, map(shutil.which, names)), None) or unavailable(
        f"{names[0]} is not installed"
    )
