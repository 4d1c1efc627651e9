"""Passwords and certificates, read afresh for each new client so that they can be rotated."""

import ssl
from pathlib import Path

from pydantic import SecretStr

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.config.saved_text import decode_saved
from thompson_agent.kafka.adapters.contract import LoginRefused


def sasl_password(settings: KafkaSettings) -> str | None:
    return _secret(settings.sasl_password, settings.sasl_password_file, "sasl_password_file")


def key_password(settings: KafkaSettings) -> str | None:
    file = settings.ssl_key_password_file
    return _secret(settings.ssl_key_password, file, "ssl_key_password_file")


def tls_context(settings: KafkaSettings) -> ssl.SSLContext | None:
    """None without TLS. Raises `LoginRefused` for a file that is missing or of the wrong kind."""
    if "SSL" not in settings.security_protocol:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = settings.ssl_check_hostname
    if settings.ssl_ca_file is None:
        context.load_default_certs()
    else:
        _read(settings.ssl_ca_file, "ssl_ca_file")
        try:
            context.load_verify_locations(settings.ssl_ca_file)
        except ssl.SSLError:
            raise LoginRefused(
                f"kafka.ssl_ca_file: {settings.ssl_ca_file} holds no PEM certificate"
            ) from None
    certificate, key = settings.ssl_certificate_file, settings.ssl_key_file
    if certificate and key:
        _read(certificate, "ssl_certificate_file")
        _read(key, "ssl_key_file")
        try:
            # Given None for an encrypted key, OpenSSL would ask on the terminal.
            context.load_cert_chain(certificate, key, key_password(settings) or "")
        except (ssl.SSLError, ValueError):
            raise LoginRefused(
                f"kafka.ssl_key_file: cannot use {key} with the certificate {certificate}. Both "
                "must be PEM and belong together, and an encrypted key needs the right "
                "kafka.ssl_key_password"
            ) from None
    return context


def _secret(value: SecretStr | None, file: Path | None, file_setting: str) -> str | None:
    if file is None:
        return value.get_secret_value() if value else None
    try:
        secret = decode_saved(_read(file, file_setting)).rstrip("\r\n")
    except UnicodeDecodeError:
        raise LoginRefused(f"kafka.{file_setting}: {file} is not UTF-8 text") from None
    if not secret:
        raise LoginRefused(f"kafka.{file_setting}: {file} is empty")
    return secret


def _read(file: Path, setting: str) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise LoginRefused(f"kafka.{setting}: cannot read {file}: {error.strerror}") from None
