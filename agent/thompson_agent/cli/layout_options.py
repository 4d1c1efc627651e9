"""The options that say how to read a file: its encoding, and where it keeps its fields."""

import codecs
import os
import sys
from collections.abc import Callable
from functools import partial

import click

from thompson_agent.codec.event import FORMS
from thompson_agent.config.root import Config
from thompson_agent.core.refusals import suggestion


def as_typed(text: str) -> str:
    """An argument that is a name. Under an ASCII locale, Python leaves its accents undecoded."""
    if sys.getfilesystemencoding() == "ascii":
        return os.fsencode(text).decode(errors="replace")
    return text


def input_topic(config: Config, given: str | None) -> str:
    """The topic that `--topic` names, or else the rewards topic."""
    topic, topics = given or config.kafka.names.rewards, config.input_topics
    if topic not in topics:
        message = f"the config reads no {topic!r}{suggestion(topic, topics)}"
        raise click.BadParameter(message, param_hint="--topic")
    return topic


def _encoding(given: str) -> str:
    try:
        if given:
            b"a".decode(given, "ignore")
        return given and codecs.lookup(given).name
    except (LookupError, UnicodeError):
        raise ValueError(f"{given!r} is no encoding, such as gbk or cp1251") from None


def _by_field(_: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in given:
        field, equals, value = as_typed(text).partition("=")
        if not equals:
            raise click.BadParameter(f"write {option.metavar}, not {text!r}")
        if field not in FORMS:
            raise click.BadParameter(f"no event has {field!r}{suggestion(field, FORMS)}")
        if field in pairs:
            raise click.BadParameter(f"{field} is given twice")
        pairs[field] = value
    return pairs


encoding_option = click.option(
    "--encoding",
    metavar="NAME",
    type=_encoding,
    help="The encoding of text files that are not Unicode, such as gbk, cp949 or cp1251.",
)


def layout_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds `--column`, `--set`, `--encoding` and `--topic`."""
    by_field = partial(click.option, multiple=True, callback=_by_field)
    columns = by_field(
        "--column",
        "columns",
        metavar="FIELD=COLUMN",
        help="Read a field from another column or JSON path, as in arm=item_id. May be repeated.",
    )
    values = by_field(
        "--set",
        "values",
        metavar="FIELD=VALUE",
        help="Fill a field that events lack, as in reward=1 or type=impression. May be repeated.",
    )
    topic = click.option(
        "--topic", metavar="NAME", help="Read INPUT as this topic, with its mappings."
    )
    return columns(values(encoding_option(topic(command))))
