"""Turns a request's body into a reward event, and judges it by the agent's own rules.

Only the rules that need no state apply here. A reward that is late, or names an unknown decision or
arm, is found by the agent, and becomes a dead letter.
"""

import asyncio
import time
from collections.abc import Iterator
from functools import cached_property

import orjson

from thompson_agent.client import arguments, events
from thompson_agent.codec.decoder import Decoder
from thompson_agent.codec.fields import invalid, is_set
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.config.root import Config
from thompson_agent.core.batch import EventBatch, Kind, Messages
from thompson_agent.core.events import Source
from thompson_agent.core.grouping import groups, numbered
from thompson_agent.core.names import as_name
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.models import model_class
from thompson_agent.models.protocol import NEEDS_DECISION
from thompson_agent.serve.bodies import Body


class RewardRules:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._decoder = Decoder(config)
        self._batch = _RewardBatch(config, self._decoder)

    async def event(self, experiment: str, body: Body) -> Body:
        """Raises `Refusal`."""
        # The route writes rewards and nothing else, so that no caller can reset an experiment.
        for field, only in (("type", "reward"), ("experiment", experiment)):
            if is_set(body, field) and str(body[field]) != only:
                raise invalid(body, field, f"{only!r}, or left out")
        fields = body | {"experiment": experiment}
        try:
            if is_set(body, "unit"):
                # A long unit must get the same short name as it did in its impression.
                fields["unit"] = arguments.unit_name(arguments.unit(body["unit"]))
            # As in any event, a `previous_unit` that is no name counts as absent.
            previous = as_name(body.get("previous_unit"))
            fields["previous_unit"] = previous and arguments.unit_name(previous)
            event = events.reward_of_fields(fields)
        except (TypeError, ValueError) as error:
            raise Refusal(Reason.INVALID, str(error)) from None
        batch = self._batch
        number = batch.add(event)
        # The other requests that are ready to run add their rewards meanwhile.
        await asyncio.sleep(0)
        if batch is self._batch:
            self._batch = _RewardBatch(self._config, self._decoder)
        if refusal := batch.refusals.get(number):
            raise refusal
        return event


class _RewardBatch:
    """Rewards that came together. The decoder takes little longer for many than for one."""

    def __init__(self, config: Config, decoder: Decoder) -> None:
        self._config, self._decoder = config, decoder
        self._sources: list[Source] = []

    def add(self, event: Body) -> int:
        """Returns the reward's number."""
        number, now = len(self._sources), time.time_ns() // 1_000_000
        # No topic has an empty name, so no input's mapping is applied.
        self._sources.append(Source(orjson.dumps(event), "", 0, number, now))
        return number

    @cached_property
    def refusals(self) -> dict[int, Refusal]:
        """By the reward's number. Nothing may be added once this has been read."""
        messages = Messages.of("", self._sources)
        events, letters, *_ = self._decoder.decode(messages, most=len(messages))
        found = {each.source.offset: Refusal(each.reason, each.message) for each in letters}
        names, numbers = numbered(events.experiment.tolist())
        for number, rows in groups(numbers):
            settings = self._config.settings_for(names[number])
            own = events.take(rows)
            for at, why in _faults(settings, own):
                found.setdefault(int(own.offset[at]), Refusal(Reason.INVALID, why))
        return found


def _faults(settings: ExperimentSettings, events: EventBatch) -> Iterator[tuple[int, str]]:
    """The position of each event that the experiment's model would refuse, and the reason."""
    is_reward = events.kind == Kind.REWARD
    joined = is_reward & (events.is_present("decision_id") | events.is_present("unit"))
    if settings.traits.needs_decisions:
        yield from ((at, NEEDS_DECISION) for at in (~joined).nonzero()[0].tolist())
    for at, why in model_class(settings).check_rewards(settings, events.reward, joined):
        if is_reward[at]:
            yield at, why
