"""Turns the records of one topic into events, through its mappings if it has any.

One record may become several events: for several mappings, for several experiments, or because it
is an impression that carries its reward. Each then gets a copy of the record with a pin, which
says the one event that the copy stands for. An ordinary event needs no pin, and is rewritten.
"""

from thompson_agent.codec import messages
from thompson_agent.codec.fields import Record, as_number_or_truth, is_set, past_limit, shown
from thompson_agent.codec.mappings import Mapping
from thompson_agent.codec.matching import Matcher
from thompson_agent.codec.spelling import field_of, respelled
from thompson_agent.config.root import Config
from thompson_agent.core import limits
from thompson_agent.core.names import EVERY_EXPERIMENT, as_name
from thompson_agent.core.refusals import Reason, Refusal

PIN = "thompson_agent_input"
"""The name of the mapping that a copy is for."""
PIN_EXPERIMENT = "thompson_agent_experiment"
"""Its experiment, if the mapping feeds several."""
PIN_REWARD = "thompson_agent_reward"
"""True if it stands for the reward that an impression carries, and not for the impression."""

Translated = tuple[bytes, Record | Refusal, Mapping | None]
"""An event or its refusal, with the bytes that hold it alone and the mapping that made it."""


class Translator:
    def __init__(self, topic: str, config: Config, mappings: list[Mapping]) -> None:
        self._topic, self._config = topic, config
        self._takes_events = topic in (config.kafka.names.rewards, config.kafka.names.requests)
        """Whether ordinary events may come beside the records that the mappings read."""
        self._mappings = {mapping.name: mapping for mapping in mappings}
        self.matcher = Matcher(mappings)

    def reads(self, record: Record) -> bool:
        """Whether an object is a record of its own, even if it holds a list of others."""
        mappings = self._mappings.values()
        return messages.has_event_fields(record) or any(each.reads(record) for each in mappings)

    def translate(self, raw: bytes, record: Record | Refusal) -> list[Translated]:
        """Nothing, if the topic has mappings and none of them wants the record."""
        if isinstance(record, Refusal):
            return [(raw, record, None)]
        try:
            if PIN in record and (self._mappings or not is_set(record, "experiment")):
                return [self._unpinned(raw, record)]
            if not self._mappings:
                return _ordinary(raw, record, self._config)
            takers = self.matcher.matches(record)
            if self._takes_events:
                takers = [each for each in takers if each.claims(record)]
                if not takers and is_set(respelled(record), "experiment"):
                    return _ordinary(raw, record, self._config)
            return _mapped(raw, record, takers, self._config) if takers else []
        except Refusal as refusal:
            return [(raw, refusal, None)]

    def why_skipped(self, record: Record | Refusal) -> str | None:
        if isinstance(record, Refusal) or not self._mappings:
            return None
        if self._takes_events and is_set(respelled(record), "experiment"):
            return None
        reason = self.matcher.why_not(record)
        return reason and f"no input wants it: {reason}"

    def _unpinned(self, raw: bytes, record: Record) -> Translated:
        name = record[PIN]
        if type(name) is not str or not (mapping := self._mappings.get(name)):
            raise Refusal(Reason.INVALID, f"{shown(name)} no longer reads {self._topic}")
        if mapping not in self.matcher.matches(record):
            # A name gives a place in the config, where another input may stand by now.
            raise Refusal(Reason.INVALID, f"{name} no longer wants this record")
        messages.check_size(raw, record)
        event = mapping.translate(record)
        if PIN_EXPERIMENT in record:
            event["experiment"] = record[PIN_EXPERIMENT]
        if record.get(PIN_REWARD):
            event["type"] = "reward"
        return raw, event, mapping


def _ordinary(raw: bytes, record: Record, config: Config) -> list[Translated]:
    messages.check_size(raw, record)
    event = respelled(record)
    if "type" not in event:
        return [(raw, event, None)]
    if event.get("experiment") == EVERY_EXPERIMENT and _has_type(event, "identify"):
        return _identify_everywhere(raw, event, config)
    if not _carries_reward(event, config):
        return [(raw, event, None)]
    impression, reward = _without(event, "reward"), _without(event, "trials", "successes")
    return [_alone(each, each, None) for each in (impression, reward | {"type": "reward"})]


def _identify_everywhere(raw: bytes, event: Record, config: Config) -> list[Translated]:
    """An identify event for each experiment of the config. With none, the event stays as it is."""
    # A copy for an experiment that is named "*" would be multiplied again whenever it is decoded.
    names = [name for name in config.experiments if name != EVERY_EXPERIMENT]
    _check_copies(raw, len(names))
    copies = (event | {"type": "identify", "experiment": name} for name in names)
    return [_alone(each, each, None) for each in copies] or [(raw, event, None)]


def _check_copies(raw: bytes, experiments: int) -> None:
    if (size := experiments * len(raw)) > limits.MESSAGE_BYTES:
        raise past_limit("the record's size times its experiments", size, limits.MESSAGE_BYTES)


def _without(event: Record, *fields: str) -> Record:
    """Leaves these fields out, however they are spelled."""
    return {key: value for key, value in event.items() if field_of(key) not in fields}


def _mapped(raw: bytes, record: Record, takers: list[Mapping], config: Config) -> list[Translated]:
    messages.check_size(raw, record)
    if len(takers) == 1:
        event = takers[0].translate(record)
        if type(event.get("experiment")) is not list and not _carries_reward(event, config):
            return [(raw, event, takers[0])]

    events = [each for mapping in takers for each in _for_each_experiment(mapping, raw, record)]
    rewarded = {
        as_name(e.get("experiment")) for e, _, mapping in events if mapping.type == "reward"
    }
    copies = []
    for event, pin, mapping in events:
        copies.append(_alone(record | pin, event, mapping))
        # Where another input takes the reward from this record, it must not count twice.
        is_taken = mapping.guesses_reward and as_name(event.get("experiment")) in rewarded
        if _carries_reward(event, config) and not is_taken:
            pinned = record | pin | {PIN_REWARD: True}
            copies.append(_alone(pinned, event | {"type": "reward"}, mapping))
    return [(raw, *copies[0][1:])] if len(copies) == 1 else copies


def _for_each_experiment(
    mapping: Mapping, raw: bytes, record: Record
) -> list[tuple[Record, Record, Mapping]]:
    """Each event that the mapping makes, with its pin."""
    event, pin = mapping.translate(record), {PIN: mapping.name}
    if type(names := event.get("experiment")) is not list:
        return [(event, pin, mapping)]
    if mapping.experiments is None:
        _check_copies(raw, len(names))
    once = dict.fromkeys(map(as_name, names))
    return [(event | {"experiment": name}, pin | {PIN_EXPERIMENT: name}, mapping) for name in once]


def _has_type(event: Record, name: str) -> bool:
    return type(given := event["type"]) is str and given.strip().lower() == name


def _carries_reward(event: Record, config: Config) -> bool:
    if event.get("reward") in (None, "") or not _has_type(event, "impression"):
        return False
    # Under implicit feedback a 0 only says "no reward yet", and must not hide a later one.
    settings = config.settings_for(as_name(event.get("experiment")) or "")
    return settings.feedback != "implicit" or as_number_or_truth(event["reward"]) != 0


def _alone(copy: Record, event: Record, mapping: Mapping | None) -> Translated:
    raw = messages.encode(copy)
    try:
        messages.check_size(raw, copy)
    except Refusal as refusal:
        return raw, refusal, mapping
    return raw, event, mapping
