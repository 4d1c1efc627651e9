"""Reads the config: a TOML file, then the environment on top.

No message quotes a line of the file, or a value in a table that may hold a secret.
"""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from thompson_agent.config.environment import override
from thompson_agent.config.keys import Key, dotted, locate, unknown_key
from thompson_agent.config.root import Config
from thompson_agent.config.saved_text import decode_saved
from thompson_agent.core.errors import ConfigError

_FAULTS_SHOWN = 5
_TABLES_WITH_SECRETS = ("kafka", "schema_registry", "serve")

_SYNTAX_HINTS = (
    (r"[“”‘’„]", 'use straight quotes (") in place of curly ones'),
    (r"[\xa0\u200b\u202f\ufeff]", "the line holds a non-breaking or invisible space"),
    (r"^\s*(//|;)", "a comment starts with #"),
    (r"^\s*[\w-]+\s*:", "the config is TOML: write key = value"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*\d+,\d+\s*$", "write a decimal point, and no commas within a number"),
    (r'=\s*"[^"]*\\', "put text that holds a backslash in single quotes"),
    (r"=\s*\[?\s*(?!true|false)\d*[A-Za-z]", "put text and durations in quotes"),
)

_PLAINER = {
    "tuple_type": "must be a list, in square brackets",
    "dict_type": "must be a table",
    "model_type": "must be a table",
    "string_type": "must be text, in quotes",
    "missing": "needs two numbers",
}


def load_config(path: Path | str, environment: Mapping[str, str] | None = None) -> Config:
    """The config in the file, with `THOMPSON_AGENT_*` variables applied. Raises `ConfigError`."""
    path = Path(path)
    document = _parse(path)
    _anchor_files(document, path.parent)
    variables = override(document, os.environ if environment is None else environment)
    try:
        return Config.model_validate(document)
    except ValidationError as error:
        faults: dict[Key, str] = {}
        for details in error.errors():
            key = locate(details["loc"])
            if details["type"] == "extra_forbidden":
                key = details["loc"]
            origin = next((name for at, name in variables.items() if key[: len(at)] == at), path)
            faults.setdefault(key, f"{origin}: {_describe(key, details)}")
    lines = list(faults.values())
    if len(lines) > _FAULTS_SHOWN:
        lines[_FAULTS_SHOWN:] = [f"and {len(lines) - _FAULTS_SHOWN} more"]
    # Raised out here so that it does not carry the ValidationError, which holds the input.
    raise ConfigError("\n".join(lines))


def _parse(path: Path) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", _read(path))
    try:
        return tomllib.loads(text)
    except RecursionError:
        fault = "it is nested too deeply"
    except ValueError as error:
        fault = str(error)
    place = re.search(r"at line (\d+)", fault)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    hint = next((f"; {hint}" for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)), "")
    raise ConfigError(f"{path} is not valid TOML: {fault}{hint}")


def _read(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read the config {path}: {error.strerror}") from error
    try:
        text = decode_saved(raw)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise ConfigError(f"{path} is not UTF-8 text; save the file as UTF-8")
    return text


def _anchor_files(document: dict[str, Any], folder: Path) -> None:
    """A relative path in the file means the same wherever the command is run."""
    for table in map(document.get, _TABLES_WITH_SECRETS):
        if isinstance(table, dict):
            for name, value in table.items():
                if name.endswith("_file") and isinstance(value, str):
                    table[name] = folder / os.path.expanduser(value)


def _describe(key: Key, details: ErrorDetails) -> str:
    kind = details["type"]
    if kind == "extra_forbidden":
        return unknown_key(key)
    if kind == "value_error":
        problem = details["msg"].removeprefix("Value error, ")
    elif kind == "string_pattern_mismatch" and key[-1] == "[key]":
        problem = "a name cannot be empty or hold control characters"
    elif kind == "string_pattern_mismatch":
        problem = "a topic's name takes 1 to 249 letters, digits, dots, dashes and underscores"
    else:
        problem = _PLAINER.get(kind) or re.sub(r"^\w+ should", "must", details["msg"])
        problem = problem.split(", unable to")[0].replace(" after validation", "")
        if key[0] not in _TABLES_WITH_SECRETS and isinstance(details["input"], str | int | float):
            problem += f", but is {details['input']!r:.60}"
    return f"{dotted(key)}: {problem}" if key else problem
