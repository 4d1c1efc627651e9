"""Decoding in one call."""

import json
import tomllib
from types import SimpleNamespace

from tests.support.engines import START
from thompson_agent.codec.decoder import Decoder
from thompson_agent.config.root import Config
from thompson_agent.core.batch import COLUMNS, Messages
from thompson_agent.core.events import Source

HOME = '[experiments.home]\narms = ["a", "b", 7]\nseed = 1\n'


def config_of(text=HOME):
    return Config.model_validate(tomllib.loads(text))


def messages_of(values, topic="bandit.rewards", at=START):
    """A message for each value: bytes, None for a tombstone, or anything else written as JSON."""
    raws = (v if v is None or isinstance(v, bytes) else json.dumps(v).encode() for v in values)
    return Messages.of(topic, [Source(raw, topic, 0, row, at) for row, raw in enumerate(raws)])


def events_of(batch):
    """Each event as an object with every column of the batch as an attribute."""
    defaults = {name: column.default for name, column in COLUMNS.items()}
    return [SimpleNamespace(**defaults | row) for row in batch.rows()]


def decode(message, decoder=None, topic="bandit.rewards", at=START):
    """The events and the dead letters of one message."""
    decoded = (decoder or Decoder(config_of())).decode(messages_of([message], topic, at))
    return events_of(decoded.events), decoded.refused
