"""OpenFeature's remote evaluation protocol (OFREP) 0.3, in which an experiment is a string flag."""

from http import HTTPStatus

from thompson_agent.codec.fields import invalid
from thompson_agent.core.refusals import Reason
from thompson_agent.serve.bodies import Body
from thompson_agent.serve.rejection import Rejection
from thompson_agent.serve.service import Service

_ATTRIBUTES = ("previous_unit", "segment", "eligible", "exclude")
"""The attributes that mean what they do in `choose`. Any others are features."""

_ERROR_CODES: dict[str, str] = {
    Reason.UNREADABLE: "PARSE_ERROR",
    Reason.INVALID: "INVALID_CONTEXT",
    Reason.LIMIT: "INVALID_CONTEXT",
    Reason.NO_ELIGIBLE_ARM: "INVALID_CONTEXT",
    Reason.UNKNOWN_EXPERIMENT: "FLAG_NOT_FOUND",
}
_STATUSES = {
    HTTPStatus.CONFLICT: HTTPStatus.BAD_REQUEST,
    HTTPStatus.SERVICE_UNAVAILABLE: HTTPStatus.INTERNAL_SERVER_ERROR,
}
"""The protocol's statuses for those outcomes of a choice that it has no place for."""


def evaluate(service: Service, flag: str, body: Body) -> Body:
    context = body.get("context")
    if context is None:
        context = {}
    elif type(context) is not dict:
        raise invalid(body, "context", "an object")
    keywords = {name: context[name] for name in _ATTRIBUTES if name in context}
    keywords["unit"] = context.get("targetingKey")
    if keywords["unit"] in (None, ""):
        # One context often serves many flags, so an id with nothing to link to is no fault.
        keywords.pop("previous_unit", None)
    if service.reads_context(flag):
        # Providers add objects and lists of their own, which are no reason to fail.
        keywords["context"] = {
            name: value
            for name, value in context.items()
            if name not in (*_ATTRIBUTES, "targetingKey") and type(value) not in (dict, list)
        }
    decision = service.choose(flag, keywords)
    return {
        "key": flag,
        "value": decision["arm"],
        "variant": decision["arm"],
        "reason": "SPLIT",
        "metadata": {
            "decision_id": decision["decision_id"],
            "probability": decision["probability"],
            "is_fallback": decision["is_fallback"],
        },
    }


def evaluate_all(service: Service, flag: str, body: Body) -> Body:
    """Always refuses, because a provider evaluates every flag ahead of time and shows only some.

    Impressions for them all would count as failures of arms that nobody saw. Without impressions,
    the arms that were seen would earn rewards and no pulls.
    """
    raise Rejection(
        HTTPStatus.BAD_REQUEST,
        "unsupported",
        "bulk evaluation is not offered, since it cannot tell which arms are shown; "
        "use a server-side provider, which evaluates one flag by name",
    )


def failure(flag: str | None, rejection: Rejection) -> tuple[HTTPStatus, Body]:
    """The rejection as the protocol words it. Bulk evaluation has no flag."""
    body = {} if flag is None else {"key": flag}
    body["errorCode"] = _ERROR_CODES.get(rejection.reason, "GENERAL")
    body["errorDetails"] = rejection.message
    return _STATUSES.get(rejection.status, rejection.status), body
