"""Reads a request's body as a JSON object, within the limits of an event."""

import asyncio
import codecs
from http import HTTPStatus
from typing import Any

import orjson
from aiohttp import web

from thompson_agent.codec.fields import shown
from thompson_agent.codec.messages import check_size, too_deep
from thompson_agent.core import limits
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.serve.rejection import Rejection

Body = dict[str, Any]

BODY_BYTES = limits.EVENT_BYTES
BODY_SECONDS = 10.0
"""How long the rest of a body may take to arrive."""


async def read_body(request: web.Request) -> Body:
    """An empty body counts as `{}`. Raises `Rejection`, or the codec's `Refusal`."""
    headers = request.headers
    # A web page may post forms and plain text to any address, but needs permission to post JSON.
    if headers.get("Content-Type", "").partition(";")[0].strip().lower() != "application/json":
        raise _unsupported("Content-Type must be application/json")
    if headers.get("Content-Encoding", "identity").lower() != "identity":
        raise _unsupported("the body must not be compressed")
    # Most bodies arrive with their headers, and need no timer.
    raw = request.content.read_nowait() if request.content.is_eof() else await _wait_for(request)
    if len(raw) > BODY_BYTES:
        raise _too_large()
    return _parse(raw)


async def _wait_for(request: web.Request) -> bytes:
    """Stops reading once the body is past the limit."""
    if (request.content_length or 0) > BODY_BYTES:
        raise _too_large()
    raw = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while len(raw) <= BODY_BYTES and (chunk := await request.content.readany()):
                raw += chunk
    except TimeoutError:
        message = f"the body did not arrive within {BODY_SECONDS:g} s"
        raise Rejection(HTTPStatus.REQUEST_TIMEOUT, "timeout", message) from None
    except (ConnectionError, web.RequestPayloadError):
        raise Refusal(Reason.UNREADABLE, "the body was cut short") from None
    return bytes(raw)


def _parse(raw: bytes) -> Body:
    try:
        body = orjson.loads(raw.removeprefix(codecs.BOM_UTF8) or b"{}")
    except orjson.JSONDecodeError as error:
        # The parser gives up at a depth of its own, before the codec can measure it.
        if "depth limit" in error.msg:
            raise too_deep() from None
        raise Refusal(Reason.UNREADABLE, f"broken JSON: {error}") from None
    if type(body) is not dict:
        raise Refusal(Reason.UNREADABLE, f"the body must be a JSON object, but is {shown(body)}")
    check_size(raw, body)
    return body


def _unsupported(message: str) -> Rejection:
    return Rejection(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "unsupported", message)


def _too_large() -> Rejection:
    message = f"the body is larger than the limit of {BODY_BYTES:,} bytes"
    return Rejection(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, Reason.LIMIT, message)
