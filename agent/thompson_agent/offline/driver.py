"""Drives the engine from logs, as the agent drives it from Kafka."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import orjson

from thompson_agent.codec.outputs import encode_decisions
from thompson_agent.config.root import Config
from thompson_agent.core.batch import UNSTAMPED, EventBatch
from thompson_agent.core.events import LostRewards, lost_rewards
from thompson_agent.engine.engine import Engine
from thompson_agent.host import REAL
from thompson_agent.offline.clock import Clock, Pace
from thompson_agent.offline.freshness import fresh_parts
from thompson_agent.offline.logs import LOOK_AHEAD, Block
from thompson_agent.offline.results import Account, Sink, temporary_file
from thompson_agent.offline.sorting import Sorter
from thompson_agent.offline.timeline import LEAP, Timeline

_TIMED_FIELDS = ("decision_id", "event_id", "request_id", "unit")
"""The engine forgets these ids after a time, so the watermark must keep up with their events."""


class Driver:
    def __init__(
        self, config: Config, engine: Engine, output: Sink, account: Account, allocations: bool
    ) -> None:
        self._config = config
        self._engine = engine
        self._output = output
        self._account = account
        self._allocations = allocations
        self._started = False
        self._lost: list[LostRewards] = []
        """Those of experiments that the input may yet create."""
        self._settings = (config.defaults, *config.experiments.values())
        self._in_use = [view.settings for view in engine.views().values()] or [config.defaults]
        self.clock = Clock(engine.watermark, engine.notes.get("follows_wall", True))

    def feed_files(
        self, files: Iterable[Iterator[Block]], spool: Path, on_progress: Callable[[float], object]
    ) -> None:
        """Applies the files in order of time. One without timestamps keeps its place among them."""
        for _, group in itertools.groupby(self._sections(files), key=lambda pair: pair[0]):
            with ExitStack() as temporary:
                sorter = Sorter(lambda: temporary.enter_context(temporary_file(spool)))
                timeline = Timeline(self.clock.now, REAL.now())
                for _, batches in group:
                    timeline.start_file()
                    for events in batches:
                        sorter.add(timeline.place(events))
                done = 0
                for events in sorter.sorted():
                    self._apply(events, timeline)
                    done += len(events)
                    on_progress(done / sorter.size)

    def feed_pipe(self, arrivals: Iterable[tuple[list[Block], bool]]) -> None:
        """Applies what has arrived. While more is waiting, the latest events are held back."""
        timeline, held = Timeline(self.clock.now, REAL.now()), EventBatch(0, {})
        for blocks, more in arrivals:
            new = EventBatch.concatenate(self._events(blocks))
            events = EventBatch.concatenate([held, timeline.place(new) if len(new) else new])
            order = events.arrival.argsort(kind="stable")
            due = max(len(order) - LOOK_AHEAD, 0) if more else len(order)
            self._apply(events.take(order[:due]), timeline)
            held = events.take(order[due:])
            if not (blocks or len(events)):
                self._catch_up()
            self._output.flush()

    def finish(self, close_windows: bool) -> None:
        for lost in self._lost:
            self._engine.note_lost(lost)
        clock = self.clock
        if close_windows and clock.now:
            longest_window = max(each.window for each in self._settings)
            clock.move_to(clock.now + longest_window + 1)
        # Input that was refused whole must not start the clock: its mended version may be old.
        if clock.now or not self._account.refused:
            self._catch_up()
        if clock.now and self._allocations:
            # The last change may still be waiting out its allocation_interval.
            self._decide(clock.now + max(each.allocation_interval for each in self._settings))
        self._engine.notes["follows_wall"] = clock.follows_wall
        self._output.flush()

    def _events(self, blocks: Iterable[Block]) -> Iterator[EventBatch]:
        for block in blocks:
            self._account.read(block)
            lost = lost_rewards(block.refused)
            self._lost += [each for each in lost if not self._engine.note_lost(each)]
            if len(block.events):
                yield block.events

    def _sections(
        self, files: Iterable[Iterator[Block]]
    ) -> Iterator[tuple[int, Iterator[EventBatch]]]:
        """Each file's events, with the number of the section in which they are to be sorted.

        Events without timestamps sort first. So such a file starts a new section, if it would
        otherwise overtake the files before it.
        """
        section, had_timestamps = 0, False
        for blocks in files:
            batches = self._events(blocks)
            if (first := next(batches, None)) is not None:
                has_timestamps = bool(np.any(first.timestamp != UNSTAMPED))
                section += had_timestamps and not has_timestamps
                had_timestamps = has_timestamps
                yield section, itertools.chain([first], batches)

    def _apply(self, events: EventBatch, timeline: Timeline) -> None:
        if not len(events):
            return
        for step in self.clock.steps(events, timeline, self._pace(events), REAL.now()):
            self._engine.advance(step.watermark)
            if not self._started:
                # The decisions that open a closed loop come before those that rewards earn.
                self._decide(step.watermark or step.now)
            for part in fresh_parts(step.events, self._engine.evidence, self._decides_on_reward):
                self._engine.apply(part, step.now, latest=step.now + LEAP)
                self._decide(step.now)

    def _decides_on_reward(self, name: str) -> bool:
        return self._config.settings_for(name).decide == "on_reward"

    def _pace(self, events: EventBatch) -> Pace:
        """Steps are as large as they can be without a visible effect, since each has a cost."""
        in_use = self._in_use
        window = min(each.window for each in in_use)
        if self._allocations or any(each.decide == "on_reward" for each in in_use):
            return Pace(1000, window // 10)
        if any(map(events.has, _TIMED_FIELDS)) or any(e.feedback == "implicit" for e in in_use):
            return Pace(10_000, window)
        return Pace(1000, 2**60)

    def _catch_up(self) -> None:
        clock, wall = self.clock, REAL.now()
        if clock.now:
            clock.idle(wall)
            self._engine.advance(clock.now)
            self._decide(clock.now)
        elif self._decide(wall):
            # A closed loop needs its first decisions before any line has told the time.
            clock.move_to(wall)

    def _decide(self, now: int) -> bool:
        """Writes all that is due, and returns whether a decision was among it."""
        self._started, decided = True, False
        while True:
            self._engine.decide(now)
            outputs = self._engine.take_outputs()
            decided = decided or bool(outputs.decisions)
            for decisions in outputs.decisions:
                self._output.write(encode_decisions(decisions))
            if self._allocations:
                self._output.write(map(orjson.dumps, outputs.allocations))
            self._account.refuse(outputs.dead_letters)
            self._account.count(outputs.tally)
            if not self._engine.busy:
                return decided
