"""What a library's error means to the user: a `ConfigError` with a remedy, or a `BrokerFault`.

Errors are told apart by their text. Both libraries wrap causes in general errors, and TLS errors
have no code in either; but the text always holds Kafka's or OpenSSL's name for the cause.
"""

import re
from collections.abc import Iterable

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import AgentError, BrokerFault, ConfigError
from thompson_agent.kafka.adapters import tokens
from thompson_agent.kafka.adapters.contract import LoginRefused, Partition

_ACLS = "docs/security.md lists the ACLs that are needed"

# Patterns see the text in lower case, without spaces and underscores.
_REFUSED = 'saslauthentication(failed|error).*(invalid|:authenticationfailed|accessdenied|"status")'
_LOGIN_REMEDIES = {
    _REFUSED: (
        "the broker refused the user name or password of {s.sasl_username!r}; "
        "check kafka.sasl_username and kafka.sasl_password"
    ),
    "illegalsaslstate|notvalidincurrentsaslstate": (
        "the listener does not use SASL; check kafka.security_protocol"
    ),
    "certificateverifyfailed": (
        "the broker's certificate is not trusted; it must be in date, name the broker's host, "
        "and be signed by an authority in kafka.ssl_ca_file"
    ),
    "alert(badcertificate|certificate(required|unknown|expired|revoked)|unknownca)": (
        "the broker wants a client certificate that it trusts; "
        "check kafka.ssl_certificate_file and kafka.ssl_key_file"
    ),
}
_OIDC_REMEDY = (
    "the broker refused the token of {s.sasl_username!r}; check kafka.sasl_scope, "
    "kafka.sasl_extensions, and which issuer and audience the broker accepts"
)
_IAM_REMEDY = (
    "the broker refused the AWS identity; check kafka.sasl_aws_region, and that its policy "
    "allows kafka-cluster:Connect"
)
_REMEDIES = {
    "unsupportedsaslmechanism": (
        "the broker does not offer {s.sasl_mechanism}; check kafka.sasl_mechanism"
    ),
    "topicauthorizationfailed": f"an ACL on the topic is missing; {_ACLS}",
    "groupauthorizationfailed": f"an ACL on the group {{s.group!r}} is missing; {_ACLS}",
    "transactionalidauthorizationfailed": f"an ACL on the transactional id is missing; {_ACLS}",
    "clusterauthorizationfailed": f"an ACL is missing; {_ACLS}",
    "invalidsessiontimeout": (
        "kafka.session_timeout must lie between the broker's group.min.session.timeout.ms "
        "and group.max.session.timeout.ms"
    ),
    "invalidtransactiontimeout|transactiontimeoutislarger": (
        "kafka.transaction_timeout must not exceed the broker's transaction.max.timeout.ms"
    ),
    "inconsistentgroupprotocol": (
        "another application uses the group {s.group!r}; set kafka.group_id"
    ),
    "(message|msg)sizetoolarge|recordlisttoolarge": (
        "a record is too large; the topic's max.message.bytes must be at least Kafka's default"
    ),
    "policyviolation|invalid(config|topic|partitions|replicationfactor)": (
        "the cluster refuses the request"
    ),
}


def config_error(settings: KafkaSettings, doing: str, cause: str) -> ConfigError | None:
    """A `ConfigError` if only the user can remove the cause, or else None."""
    text = re.sub(r"[\s_]", "", cause.lower())
    for pattern, remedy in _LOGIN_REMEDIES.items():
        if re.search(pattern, text):
            if pattern == _REFUSED and settings.sasl_mechanism == "OAUTHBEARER":
                tokens.forget_token(settings)
                remedy = _IAM_REMEDY if settings.sasl_aws_region else _OIDC_REMEDY
            return LoginRefused(f"cannot {doing}: {remedy.format(s=settings)} ({cause})")
    for pattern, remedy in _REMEDIES.items():
        if re.search(pattern, text):
            return ConfigError(f"cannot {doing}: {remedy.format(s=settings)} ({cause})")
    return None


def explain(settings: KafkaSettings, doing: str, cause: str) -> AgentError:
    return config_error(settings, doing, cause) or BrokerFault(f"cannot {doing}: {cause}")


def connecting(settings: KafkaSettings) -> str:
    return f"connect to Kafka at {settings.bootstrap_servers}"


def unreachable(settings: KafkaSettings, cause: str) -> BrokerFault:
    """The message names the protocol, since a listener with another one looks like no broker."""
    return BrokerFault(
        f"cannot {connecting(settings)}: no broker is reachable; check that one is running there "
        f"and speaks {settings.security_protocol}, as kafka.security_protocol says ({cause})"
    )


def missing_topic(topic: str) -> BrokerFault:
    return BrokerFault(
        f"topic {topic} does not exist; start the agent, which creates it, or check topic_prefix"
    )


def commit_resent(transactional_id: str | None) -> BrokerFault:
    """Both libraries resend a commit that got no response, and carry on in the same epoch.

    The first copy may still arrive, and commit half of the next transaction. Only a new writer,
    with its new epoch, makes the broker refuse it.
    """
    return BrokerFault(f"a connection broke during the commit as {transactional_id}")


def topics_of(partitions: Iterable[Partition]) -> str:
    return ", ".join(sorted({topic for topic, _ in partitions}))
