"""Which experiments may have lost a reward by a record that the codec refuses.

An experiment calls no winner while many of its rewards are refused, so it must hear of those that
never reach it too.
"""

import re
from collections.abc import Iterable

from thompson_agent.codec.mappings import Mapping
from thompson_agent.config.root import Config
from thompson_agent.core.batch import EventBatch, Kind

_EXPERIMENT = re.compile(rb'"experiment"\s*:\s*"([^"\\]{1,256})"')
_OTHER_TYPE = re.compile(rb"\b(impression|request|identify)\b")
_LOOKED_AT = 4096
"""Bytes at the start of a record."""


class Blame:
    def __init__(self, config: Config, mappings: Iterable[Mapping]) -> None:
        self._only = tuple(config.experiments) if len(config.experiments) == 1 else ()
        self._fed: dict[str, dict[str, None]] = {}
        """For each mapped topic, the experiments that always get its rewards."""
        for each in mappings:
            fed = self._fed.setdefault(each.topic, {})
            if each.type == "reward":
                fed |= dict.fromkeys(each.experiments or self._only)

    def losers(self, batch: EventBatch, row: int) -> tuple[str, ...]:
        """The experiment that the row names, or else those that its topic has rewards for."""
        if batch.kind[row] > Kind.TOTALS:
            return ()
        if name := batch.experiment[row]:
            return (name,)
        start, topic = batch.raw[row][:_LOOKED_AT], batch.topic[row]
        if not is_maybe_reward(start):
            return ()
        if named := _EXPERIMENT.search(start):
            return (named[1].decode(errors="replace"),)
        return tuple(self._fed.get(topic, self._only))


def is_maybe_reward(raw: bytes) -> bool:
    return bool(raw.strip()) and not _OTHER_TYPE.search(raw, endpos=_LOOKED_AT)
