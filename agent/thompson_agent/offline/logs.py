"""Files and pipes as blocks of decoded events."""

import queue
import threading
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from thompson_agent.codec.blame import is_maybe_reward
from thompson_agent.codec.decoder import Decoder
from thompson_agent.core.batch import UNSTAMPED, EventBatch, Kind, Messages
from thompson_agent.core.events import DeadLetter
from thompson_agent.core.refusals import Reason
from thompson_agent.offline.readers.inputs import Input
from thompson_agent.offline.readers.reader import FileReader

LOOK_AHEAD = 10_000
"""Events of a pipe that are held back while more keep coming, so that they can be sorted."""

_IDLE_SECONDS = 0.1
_BURST_EVENTS = 8
_QUEUED_BLOCKS = 64


class Block(NamedTuple):
    """Some lines of one file. Its name stands as the topic of the events and the dead letters."""

    file: str
    events: EventBatch
    refused: list[DeadLetter]
    skipped: int
    """Records that no mapping wants."""
    last_line: int


def read_blocks(source: Input, reader: FileReader, decoder: Decoder, topic: str) -> Iterator[Block]:
    """Decodes the lines that have not been applied, as if their records were on `topic`."""
    name = source.name
    for lines in reader.read(source):
        if source.applied:
            lines = lines.after(source.applied)
        refused, size = list(lines.faults), len(lines.values)
        last_line = max([0, *lines.numbers[-1:], *(letter.source.offset for letter in refused)])
        places = np.zeros(size, np.int32), np.array(lines.numbers, np.int64)
        messages = Messages(topic, list(lines.values), *places, np.full(size, UNSTAMPED))
        while len(messages) or refused:
            events, letters, skipped, consumed = decoder.decode(messages)
            refused = _blamed(refused, events) + [
                each._replace(source=each.source._replace(topic=name))
                for each in _blamed(letters, events, Reason.UNREADABLE)
            ]
            refused.sort(key=lambda letter: letter.source.offset)
            names = np.empty(len(events), np.object_)
            names.fill(name)
            yield Block(name, events.replace(topic=names), refused, skipped, last_line)
            messages, refused = messages[consumed:], []


def _blamed(letters: list[DeadLetter], events: EventBatch, *only: Reason) -> list[DeadLetter]:
    """Takes a line that names no experiment for a reward, if the lines around it have rewards."""
    names = sorted(set(events.experiment[events.kind <= Kind.TOTALS].tolist())) if letters else []

    def blamed(letter: DeadLetter) -> DeadLetter:
        raw = letter.source.value or b""
        if letter.experiments or (only and letter.reason not in only) or not is_maybe_reward(raw):
            return letter
        named = [name for name in names if name.encode() in raw]
        return letter._replace(experiments=tuple(named or names))

    return list(map(blamed, letters))


def live_blocks(
    blocks: Iterable[Block], stop: threading.Event
) -> Iterator[tuple[list[Block], bool]]:
    """What has arrived, and whether more is waiting. The list is empty while nothing arrives."""
    arrived: queue.Queue[Block | Exception] = queue.Queue(_QUEUED_BLOCKS)

    def read() -> None:
        try:
            for block in blocks:
                arrived.put(block)
            arrived.put(StopIteration())
        except Exception as error:
            arrived.put(error)

    threading.Thread(target=read, name="input", daemon=True).start()
    while True:
        gathered: list[Block] = []
        size, stopping = 0, stop.is_set()
        wait, deadline = _IDLE_SECONDS, time.monotonic() + 2 * _IDLE_SECONDS
        while size < LOOK_AHEAD:
            try:
                block = arrived.get(timeout=wait)
            except queue.Empty:
                break
            if isinstance(block, Exception):
                yield gathered, False
                if isinstance(block, StopIteration):
                    return
                raise block
            gathered.append(block)
            size += len(block.events) + len(block.refused) + block.skipped
            # A dialogue gets its answer at once. A burst is probably a file, with more to come.
            wait = 0.02 if size > _BURST_EVENTS and time.monotonic() < deadline else 0
        yield gathered, size >= LOOK_AHEAD and not stopping
        if stopping:
            return
