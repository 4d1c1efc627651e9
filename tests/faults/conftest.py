import pytest

from tests.faults.rig import LIGHT_LOAD, Rig


@pytest.fixture
def rig(apache_kafka, tmp_path, prefix):
    with Rig(tmp_path, apache_kafka.bootstrap, prefix, **LIGHT_LOAD) as rig:
        yield rig
