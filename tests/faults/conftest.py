import pytest

from tests.faults.rig import Rig


@pytest.fixture
def rig(apache_kafka, tmp_path, prefix):
    with Rig(tmp_path, apache_kafka.bootstrap, prefix) as rig:
        yield rig
