import pytest

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.kafka.adapters.credentials import sasl_password


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_is_read_however_it_was_saved(tmp_path, encoding):
    file = tmp_path / "password"
    file.write_bytes("sésame\r\n".encode(encoding))
    login = {"sasl_mechanism": "PLAIN", "sasl_username": "agent", "sasl_password_file": file}
    assert sasl_password(KafkaSettings(security_protocol="SASL_SSL", **login)) == "sésame"
