"""The client as its callers see it. Choosing and rewarding never wait for Kafka."""

import atexit
import os
import sys
from collections.abc import Collection, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, Self

from thompson_agent.client import arguments, events, sticky
from thompson_agent.client.allocation import Allocation, LatestAllocations
from thompson_agent.client.arguments import Name
from thompson_agent.client.background import wait_until
from thompson_agent.client.fallback import Fallback, fallback_allocation
from thompson_agent.client.process import ProcessState
from thompson_agent.client.results import Decision, NoAllocation, Slate, Stats
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.arrays import Flags
from thompson_agent.core.contexts import as_context, with_segment
from thompson_agent.kafka.adapter import connect


class Client:
    """Follows the agent's allocations, and logs impressions and rewards in the background.

    Make one for the whole application. Threads may share it, and it may be made before a fork.
    """

    def __init__(
        self,
        kafka: str | list[str] | KafkaSettings,
        *,
        experiments: Collection[Name] | None = None,
        max_queued: int = 100_000,
        seed: int | None = None,
        **settings: Any,
    ) -> None:
        """Returns without waiting for Kafka, whether or not it is up.

        `kafka` is the bootstrap servers, or all the settings. Other keywords are keys of the
        config's `[kafka]`, such as `topic_prefix`. `experiments` follows only those; a process
        that only reports rewards can pass `()`. `seed` repeats the draws in this process.
        """
        if max_queued < 1:
            raise ValueError(f"max_queued is {max_queued}; it must be at least 1")
        only = None
        if (names := arguments.several("experiments", experiments)) is not None:
            only = frozenset(arguments.name("an experiment", name) for name in names)
        merged = arguments.settings(kafka, settings)
        # This loads the Kafka library here, where a missing one can be reported.
        connect(merged)
        self._allocations = LatestAllocations()
        self._new_process = partial(ProcessState, merged, only, self._allocations, max_queued)
        # A forked child gets its own. It keeps its parent's too, untouched: to close or free
        # those connections would break them for the parent.
        self._processes: dict[int, ProcessState] = {}
        self._closed = False
        self._process().seed(seed)
        atexit.register(self.close)

    @classmethod
    def from_config(cls, path: str | Path, **options: Any) -> Self:
        """Connects as the agent's config says, with the same overrides from the environment."""
        from thompson_agent.config.loading import load_config

        return cls(load_config(Path(path)).kafka, **options)

    def choose(
        self,
        experiment: Name,
        *,
        segment: Name | None = None,
        unit: Name | None = None,
        previous_unit: Name | None = None,
        context: Mapping[str, Any] | None = None,
        eligible: Collection[Name] | None = None,
        exclude: Collection[Name] | None = None,
        fallback: Fallback | None = None,
    ) -> Decision:
        """Draws an arm from the latest allocation, and queues the impression.

        `unit`, such as a user's id, keeps its arm for as long as the allocation allows.
        `previous_unit` is linked to it as by `identify`, and has no part in the draw.
        `context` describes the visitor, for a contextual experiment: text, numbers and booleans.
        `eligible` and `exclude` narrow the arms. `fallback` serves when no arm is known or left:
        an arm, arms to split evenly, or arms with weights. Without one, that raises `NoAllocation`.
        """
        process = self._process()
        if context is not None:
            context = as_context(context)
        experiment, segment, allocation = self._find(experiment, segment)
        allowed, is_fallback = None, False
        if allocation is None or eligible is not None or exclude is not None:
            allocation, allowed, is_fallback = self._narrow(
                experiment, allocation, eligible, exclude, fallback
            )
            if not allocation.restricts(allowed):
                allowed = None

        unit = None if unit is None else arguments.unit(unit)
        if previous_unit is not None:
            previous_unit = arguments.previous_unit(previous_unit, unit)
        visitor = None if allocation.personal is None else with_segment(context or {}, segment)
        if unit is not None:
            key = sticky.unit_key(experiment, unit)
            arm, probability = allocation.assign(key, allowed, visitor)
        elif allowed is None and visitor is None:
            arm, probability = allocation.draw(process.choices.random())
        else:
            arm, probability = allocation.draw_among(allowed, process.choices.random(), visitor)

        fields = experiment, process.new_id(), arm, probability, segment, is_fallback
        states_arm_count = is_fallback or allowed is not None or visitor is not None
        is_restricted = states_arm_count or unit is not None
        if is_fallback:
            process.count_fallbacks(1)
        event = events.impression(fields, unit, previous_unit, context, is_restricted)
        if states_arm_count:
            event["arm_count"] = allocation.count(allowed)
        process.sender.put(experiment, event, "impression")
        # This skips a named tuple's own constructor, which would be a tenth of the whole call.
        return tuple.__new__(Decision, fields)

    def slate(
        self,
        experiment: Name,
        k: int,
        *,
        segment: Name | None = None,
        unit: Name | None = None,
        previous_unit: Name | None = None,
        context: Mapping[str, Any] | None = None,
        eligible: Collection[Name] | None = None,
        exclude: Collection[Name] | None = None,
        fallback: Fallback | None = None,
    ) -> Slate:
        """Draws `k` different arms in order, or all that are left, and queues their impressions.

        The keywords are those of `choose`.
        """
        process, k = self._process(), arguments.slate_size(k)
        experiment, segment, allocation = self._find(experiment, segment)
        allocation, allowed, is_fallback = self._narrow(
            experiment, allocation, eligible, exclude, fallback
        )
        unit = None if unit is None else arguments.unit(unit)
        previous_unit = arguments.previous_unit(previous_unit, unit)
        key = None if unit is None else sticky.unit_key(experiment, unit)
        context = {} if context is None else as_context(context)
        visitor = with_segment(context, segment)
        arms, probabilities, estimated = allocation.slate(k, allowed, process.slates, key, visitor)

        slate, arm_count = Slate(estimated=estimated), allocation.count(allowed)
        process.count_fallbacks(is_fallback * len(arms))
        for position, (arm, probability) in enumerate(zip(arms, probabilities, strict=True), 1):
            decision = Decision(
                experiment, process.new_id(), arm, probability, segment, is_fallback
            )
            event = events.impression(decision, unit, previous_unit, context, is_restricted=True)
            event["position"] = position
            if is_fallback or arm_count < len(allocation.arms) or allocation.personal:
                event["arm_count"] = arm_count
            process.sender.put(experiment, event, "impression")
            slate.append(decision)
        return slate

    def reward(
        self,
        decision: Decision | Name | None = None,
        value: float = 1,
        *,
        experiment: Name | None = None,
        unit: Name | None = None,
        previous_unit: Name | None = None,
        arm: Name | None = None,
        segment: Name | None = None,
        event_id: Name | None = None,
        timestamp: datetime | float | str | None = None,
    ) -> bool:
        """Queues an outcome. Returns False if the queue is full or the client is closed.

        Pass a `Decision`, or `experiment` with a decision's id, a `unit` or an `arm`. Give an
        `event_id`, such as an order's number, if you may report one outcome twice.
        `previous_unit` is linked to `unit`, as by `identify`.
        """
        names = {"experiment": experiment, "arm": arm, "segment": segment, "event_id": event_id}
        event = events.reward(decision, value, unit, timestamp, names)
        if previous_unit is not None:
            event["previous_unit"] = arguments.previous_unit(previous_unit, unit)
        return self._put_reward(event)

    def report(self, event: Mapping[str, Any]) -> bool:
        """Like `reward`, from a reward event's fields. The agent checks their values."""
        return self._put_reward(events.reward_of_fields(event))

    def identify(self, unit: Name, previous_unit: Name, *, experiment: Name | None = None) -> bool:
        """Links two ids of one person, as at a login. Returns False if `reward` would.

        The link holds in `experiment`, or else in every experiment of the agent's config.
        """
        event = events.identify(unit, previous_unit, experiment)
        # A lost link loses rewards, so it may use the room that the queue keeps for them.
        return self._process().sender.put(event["experiment"], event, "reward")

    def allocation(
        self,
        experiment: Name,
        segment: Name | None = None,
        *,
        context: Mapping[str, Any] | None = None,
    ) -> dict[str, float]:
        """The probabilities that `choose` would draw from now. Empty if none are known."""
        self._process()
        _, segment, allocation = self._find(experiment, segment)
        if allocation and allocation.personal:
            return allocation.as_dict(with_segment(as_context(context or {}), segment))
        return allocation.as_dict() if allocation else {}

    def knows(self, experiment: Name) -> bool:
        """Whether the experiment's allocation has arrived."""
        self._process()
        return self._find(experiment, None)[2] is not None

    @property
    def caught_up(self) -> bool:
        """Whether all allocations have been read once. It stays true when Kafka goes away."""
        self._process()
        return self._allocations.caught_up

    def wait_for(self, experiment: Name, timeout: float = 10) -> bool:
        """Waits until the experiment's allocation is known. False if time ran out."""
        return wait_until(partial(self.knows, experiment), timeout)

    def stats(self) -> Stats:
        process = self._process()
        return Stats(*process.sender.counts(), process.fallbacks, process.fault)

    def flush(self, timeout: float = 10) -> bool:
        """Waits until Kafka has all that is queued now. False if time ran out."""
        return self._process().sender.flush(timeout)

    def close(self, timeout: float = 5) -> None:
        """Flushes, counts what is left as dropped, and disconnects. A normal exit calls it too."""
        self._closed = True
        atexit.unregister(self.close)
        if process := self._processes.get(os.getpid()):
            process.close(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _process(self) -> ProcessState:
        # This goes by process id, since servers that fork in C do not all run Python's fork hooks.
        if process := self._processes.get(os.getpid()):
            return process
        # No lock is taken, since a fork could copy a held one. Of racing threads, one wins.
        mine = self._new_process()
        process = self._processes.setdefault(os.getpid(), mine)
        if self._closed:
            process.close(0)
        elif process is mine:
            process.start()
            # The workers of `multiprocessing` run its exit handlers in place of Python's.
            if (util := sys.modules.get("multiprocessing.util")) and util.process.parent_process():
                util.Finalize(None, self.close, exitpriority=0)
        return process

    def _find(
        self, experiment: Name, segment: Name | None
    ) -> tuple[str, str | None, Allocation | None]:
        """The names as text, and the segment's allocation or else the experiment's."""
        # Names that have an allocation need no check.
        if (
            type(experiment) is str
            and (segment is None or type(segment) is str)
            and (allocation := self._allocations.get((experiment, segment)))
        ):
            return experiment, segment, allocation
        experiment = arguments.name("experiment", experiment)
        segment = None if segment is None else arguments.name("segment", segment)
        known = self._allocations
        return (
            experiment,
            segment,
            known.get((experiment, segment)) or known.get((experiment, None)),
        )

    def _narrow(
        self,
        experiment: str,
        published: Allocation | None,
        eligible: Collection[Name] | None,
        exclude: Collection[Name] | None,
        fallback: Fallback | None,
    ) -> tuple[Allocation, Flags, bool]:
        """What to draw from, which of its arms are left, and whether it is the fallback."""
        eligible = arguments.several("eligible", eligible)
        exclude = arguments.several("exclude", exclude)
        if published is not None:
            if (allowed := published.allowed(eligible, exclude)) is not None:
                return published, allowed, False
            cause = f"eligible and exclude leave no arm of {experiment!r}"
        else:
            fault = self._process().fault
            cause = f"no allocation of {experiment!r} has arrived" + (
                f" ({fault})" if fault else ""
            )
        if fallback is None:
            raise NoAllocation(f"{cause}; pass fallback= to serve an arm regardless")
        allocation = fallback_allocation(fallback)
        allowed = allocation.allowed(eligible, exclude)
        return allocation, allocation.everyone if allowed is None else allowed, True

    def _put_reward(self, event: events.Event) -> bool:
        process = self._process()
        return process.sender.put(
            event["experiment"], events.stamped(event, process.new_id), "reward"
        )
