"""Getting tokens, with no broker: from a provider on loopback, and from AWS's signer offline."""

import base64
import logging
import os
import sys
import time
from urllib.parse import parse_qs, urlsplit

import pytest

from tests.support.brokers_managed import TokenServer
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import BrokerFault, ConfigError
from thompson_agent.kafka.adapters import faults, tokens
from thompson_agent.kafka.adapters.contract import LoginRefused

SECRET = "s3cret: +%/é"
OAUTH = {"security_protocol": "SASL_SSL", "sasl_mechanism": "OAUTHBEARER"}
IAM = KafkaSettings(**OAUTH, sasl_aws_region="eu-west-1")


@pytest.fixture(autouse=True)
def no_cached_token(monkeypatch):
    monkeypatch.setattr(tokens, "_tokens", {})


@pytest.fixture
def provider():
    with TokenServer("agent", SECRET) as server:
        yield server


def settings_for(provider, secret=SECRET):
    login = {"sasl_username": "agent", "sasl_password": secret}
    return KafkaSettings(**OAUTH, **login, sasl_token_url=provider.url)


@pytest.mark.parametrize("states_lifetime", [True, False])
def test_a_token_is_reused_for_half_its_life_and_outlasts_an_outage(
    provider, monkeypatch, states_lifetime
):
    provider.states_lifetime, settings = states_lifetime, settings_for(provider)
    first = tokens.current_token(settings)
    assert first.expires_at == pytest.approx(time.time() + 3600, abs=60)

    def token_after(seconds):
        monkeypatch.setattr(time, "time", lambda: first.fetched_at + seconds)
        return tokens.current_token(settings)

    assert token_after(1700) is first
    provider.answer = 503, ""
    assert token_after(1900) is first
    with pytest.raises(BrokerFault, match="status 503"):
        token_after(3700)
    provider.answer = None
    assert [first.value, token_after(1900).value] == provider.issued


def test_a_refused_secret_is_named_and_not_quoted(provider):
    with pytest.raises(LoginRefused, match=r"'agent' with status 401 \(invalid_client\)") as caught:
        tokens.current_token(settings_for(provider, "n0t-the-secret"))
    assert "n0t-the-secret" not in str(caught.value)


@pytest.mark.parametrize("body", ["<html>", "[]", "{}", '{"access_token": null}'])
def test_an_answer_without_a_token_is_named(provider, body):
    provider.answer = 200, body
    with pytest.raises(LoginRefused, match="holds no access_token"):
        tokens.current_token(settings_for(provider))


def test_a_provider_that_is_down_is_worth_another_try():
    with TokenServer("agent", SECRET) as stopped:
        settings = settings_for(stopped)
    with pytest.raises(BrokerFault, match=r"cannot get a token from 127\.0\.0\.1"):
        tokens.current_token(settings)


@pytest.fixture
def aws(monkeypatch):
    """Leaves AWS's libraries no credentials, and nowhere to ask for any."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("it opened a connection"))


def test_iam_signs_a_request_to_connect(aws, monkeypatch, caplog):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUPKEYID")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret")
    caplog.set_level(logging.DEBUG)
    token = tokens.current_token(IAM)
    signed = parse_qs(urlsplit(base64.urlsafe_b64decode(token.value + "==").decode()).query)
    assert signed["Action"] == ["kafka-cluster:Connect"]
    key, _, region, service, _ = signed["X-Amz-Credential"][0].split("/")
    assert (key, region, service) == ("MADEUPKEYID", "eu-west-1", "kafka-cluster")
    assert token.expires_at == pytest.approx(time.time() + 900, abs=60)
    assert signed["X-Amz-Signature"][0] not in caplog.text


def test_iam_without_credentials_says_so(aws):
    with pytest.raises(LoginRefused, match="no AWS credentials were found"):
        tokens.current_token(IAM)


def test_iam_without_its_extra_names_it(aws, monkeypatch):
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(ConfigError, match=r"thompson-agent\[aws\]"):
        tokens.current_token(IAM)


@pytest.mark.parametrize(
    ("cause", "is_refusal"),
    [
        ("SaslAuthenticationFailedError: Authentication failed", True),
        ("SASL authentication error: Authentication failed (after 5ms in state AUTH_REQ)", True),
        ("SASL authentication error: [3f2a]: Access denied (after 5ms in state AUTH_REQ)", True),
        ("SASL authentication error: SaslAuthenticateRequest failed: Local: Timed out", False),
        ("SaslAuthenticationFailedError: Failed to authenticate via SASL", False),
    ],
)
def test_the_services_own_words_for_a_refused_login(cause, is_refusal):
    expected = LoginRefused if is_refusal else BrokerFault
    assert type(faults.explain(IAM, "connect", cause)) is expected
