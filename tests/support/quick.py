"""The pytest plugin of `make quick`, which leaves out every test that needs a broker."""

BROKER_FIXTURES = {"broker", "needs_apache_kafka"}


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if _needs_broker(item)])
    items[:] = [item for item in items if not _needs_broker(item)]


def _needs_broker(item):
    return not BROKER_FIXTURES.isdisjoint(item.fixturenames)
