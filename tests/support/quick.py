"""The pytest plugin of `make quick`. It leaves out tests that need a broker or another program."""

import os

BROKER_FIXTURES = {"broker", "needs_apache_kafka"}


def pytest_configure():
    """Hides Java, the browser and all other outside programs, so that their tests skip."""
    os.environ["PATH"] = ""
    os.environ.pop("THOMPSON_TEST_BROKER", None)


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if _needs_broker(item)])
    items[:] = [item for item in items if not _needs_broker(item)]


def _needs_broker(item):
    return not BROKER_FIXTURES.isdisjoint(item.fixturenames)
