"""Tokens for SASL OAUTHBEARER: from an OIDC provider, or signed with AWS credentials for MSK."""

import base64
import http.client
import logging
import ssl
import time
import urllib.error
import urllib.request
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import quote_plus, urlencode, urlsplit

import orjson

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import BrokerFault, ConfigError
from thompson_agent.kafka.adapters import credentials
from thompson_agent.kafka.adapters.contract import LoginRefused

_UNSTATED_LIFETIME = 300
"""Seconds that a token is taken to last if neither it nor its provider says."""
_LONGEST_RESPONSE = 1 << 20

# At debug level this logs what it signs, and the signature, which is all that a token holds.
logging.getLogger("botocore.auth").addFilter(lambda record: record.levelno > logging.DEBUG)


@dataclass(frozen=True)
class Token:
    value: str = field(repr=False)
    expires_at: float
    """In epoch seconds."""
    fetched_at: float = field(default_factory=time.time)


_tokens: dict[tuple[object, ...], Token] = {}
"""A cache, since an agent opens many connections, and providers limit or charge for tokens."""


def current_token(settings: KafkaSettings) -> Token:
    """The cached token, or a new one once half of its life has passed.

    While the provider cannot be reached, the cached one serves until it expires.
    """
    cached = _tokens.get(_identity(settings))
    if cached and time.time() < (cached.fetched_at + cached.expires_at) / 2:
        return cached
    try:
        token = _sign(settings.sasl_aws_region) if settings.sasl_aws_region else _request(settings)
    except BrokerFault:
        if cached and time.time() < cached.expires_at:
            return cached
        raise
    _tokens[_identity(settings)] = token
    return token


def forget_token(settings: KafkaSettings) -> None:
    """Makes the next login fetch a new token."""
    _tokens.pop(_identity(settings), None)


def _identity(settings: KafkaSettings) -> tuple[object, ...]:
    secret = settings.sasl_password, settings.sasl_password_file
    source = settings.sasl_aws_region, settings.sasl_token_url
    return *source, settings.sasl_username, *secret, settings.sasl_scope


def _request(settings: KafkaSettings) -> Token:
    """OAuth's client credentials grant: RFC 6749, section 4.4."""
    url = settings.sasl_token_url or ""
    doing = f"get a token from {urlsplit(url).netloc}"
    login = (settings.sasl_username or "", credentials.sasl_password(settings) or "")
    basic = base64.b64encode(":".join(map(quote_plus, login)).encode()).decode()
    form = {"grant_type": "client_credentials", "scope": settings.sasl_scope}
    body = urlencode({name: value for name, value in form.items() if value}).encode()
    request = urllib.request.Request(url, body, {"Accept": "application/json"})
    request.add_unredirected_header("Authorization", f"Basic {basic}")
    context = ssl.create_default_context()
    if settings.ssl_ca_file:
        context.load_verify_locations(settings.ssl_ca_file)
    timeout = settings.request_timeout / 1000
    try:
        with urllib.request.urlopen(request, timeout=timeout, context=context) as response:
            content = response.read(_LONGEST_RESPONSE)
    except urllib.error.HTTPError as error:
        with error:
            if error.code in (408, 429) or error.code >= 500:
                raise BrokerFault(f"cannot {doing}: it returns status {error.code}") from None
            raise LoginRefused(
                f"cannot {doing}: it refused the client {settings.sasl_username!r} with status "
                f"{error.code}{_error_code(error)}; check kafka.sasl_token_url, "
                "kafka.sasl_username, kafka.sasl_password and kafka.sasl_scope"
            ) from None
    except (OSError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", error)
        if isinstance(cause, ssl.SSLCertVerificationError):
            raise LoginRefused(
                f"cannot {doing}: its certificate is not trusted; add its authority to "
                f"kafka.ssl_ca_file ({cause.verify_message})"
            ) from None
        raise BrokerFault(f"cannot {doing}: {cause}") from None
    try:
        fields = orjson.loads(content)
        value = fields["access_token"].strip()
        return Token(value, _expiry(value, fields.get("expires_in")))
    except (ValueError, LookupError, TypeError, AttributeError):
        raise LoginRefused(
            f"cannot {doing}: its response holds no access_token; check kafka.sasl_token_url"
        ) from None


def _error_code(response: urllib.error.HTTPError) -> str:
    """The provider's error code, without its description, which may quote the secret."""
    with suppress(ValueError, LookupError, TypeError, OSError, http.client.HTTPException):
        return f" ({orjson.loads(response.read(_LONGEST_RESPONSE))['error']!s:.60})"
    return ""


def _expiry(token: str, expires_in: float | str | None) -> float:
    """When the token expires: as the provider says, or else by a JSON Web Token's `exp`."""
    if expires_in is not None:
        return time.time() + float(expires_in)
    with suppress(ValueError, LookupError, TypeError):
        return float(orjson.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
    return time.time() + _UNSTATED_LIFETIME


def _sign(region: str) -> Token:
    """Signs a token with the credentials that AWS's own libraries would find."""
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    except ModuleNotFoundError as error:
        raise ConfigError(
            "kafka.sasl_aws_region needs AWS's signer, which is missing: "
            "pip install 'thompson-agent[aws]'"
        ) from error
    from botocore import exceptions

    try:
        value, expires_at = MSKAuthTokenProvider.generate_auth_token(region)
    except (exceptions.ConnectionError, exceptions.CredentialRetrievalError) as error:
        raise BrokerFault(f"cannot get AWS credentials: {error}") from error
    except (exceptions.BotoCoreError, exceptions.ClientError) as error:
        raise LoginRefused(f"cannot get AWS credentials: {error}") from error
    except (AttributeError, ValueError) as error:  # The signer found no credentials.
        raise LoginRefused(
            "kafka.sasl_aws_region is set, but no AWS credentials were found in the environment, "
            "in a profile or in a role"
        ) from error
    return Token(value, expires_at / 1000)
