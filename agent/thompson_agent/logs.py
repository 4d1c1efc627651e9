"""Structured logs on standard error."""

import logging
from datetime import UTC, datetime
from functools import partial

import orjson

from thompson_agent.config.root import LogSettings

_logger = logging.getLogger("thompson_agent")


def _log(level: int, event: str, message: str, /, **fields: object) -> None:
    _logger.log(level, message, extra={"fields": {"event": event, **fields}})


debug = partial(_log, logging.DEBUG)
info = partial(_log, logging.INFO)
warning = partial(_log, logging.WARNING)
error = partial(_log, logging.ERROR)


def configure(settings: LogSettings) -> None:
    """The client libraries stay silent: the agent reports each of their faults once, itself."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(settings.format == "json"))
    _logger.handlers, _logger.propagate = [handler], False
    _logger.setLevel(settings.level.upper())


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        if record.exc_info:
            message += "\n" + self.formatException(record.exc_info)
        if not self._as_json:
            return f"{time} {level:<7} {message}"
        fields = getattr(record, "fields", {"event": record.name})
        line = {"time": time, "level": level, **fields, "message": message}
        return orjson.dumps(line, default=str).decode()
