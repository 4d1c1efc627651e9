"""Where the outputs of `process` go, and the account that it gives of every event."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO

import orjson

from thompson_agent.core.batch import Kind
from thompson_agent.core.errors import InputError
from thompson_agent.core.events import DeadLetter
from thompson_agent.core.refusals import Reason
from thompson_agent.core.tally import Outcome, Tally
from thompson_agent.offline.logs import Block

TEMPORARY_FILE = "a temporary file (TMPDIR names its folder)"


@contextmanager
def writing(name: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"cannot write to {name}: {cause}; the state is unchanged") from error


@contextmanager
def closed_quietly(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """After a write has failed and been reported, closing fails in the same way."""
    try:
        yield stream
    finally:
        with suppress(OSError):
            stream.close()


def temporary_file(folder: Path) -> AbstractContextManager[IO[bytes]]:
    with writing(TEMPORARY_FILE):
        return closed_quietly(tempfile.TemporaryFile(dir=folder))


class Sink:
    """A stream of JSON Lines."""

    def __init__(self, stream: IO[bytes], name: object) -> None:
        self._stream = stream
        self._name = name

    def write(self, lines: Iterable[bytes]) -> None:
        with writing(self._name):
            self._stream.write(b"\n".join([*lines, b""]))

    def flush(self) -> None:
        with writing(self._name):
            self._stream.flush()


class Account:
    def __init__(self, dead_letters: Sink | None) -> None:
        self._outcomes: Counter[Outcome] = Counter()
        self.taken_by_file: Counter[str] = Counter()
        """The events of each file that have not been refused."""
        self.last_lines: dict[str, int] = {}
        self.files_with_rewards: set[str] = set()
        self.reasons: Counter[Reason] = Counter()
        self._examples: dict[Reason, DeadLetter] = {}
        self._sink = dead_letters

    @property
    def refused(self) -> int:
        return self.reasons.total()

    def count(self, tally: Tally) -> None:
        for (_, outcome), count in tally.items():
            self._outcomes[outcome] += count

    def read(self, block: Block) -> None:
        self.taken_by_file[block.file] += len(block.events) + len(block.refused)
        self.last_lines[block.file] = block.last_line
        if (block.events.kind == Kind.REWARD).any():
            self.files_with_rewards.add(block.file)
        self._outcomes[Outcome.SKIPPED] += block.skipped
        self.refuse(block.refused)

    def refuse(self, letters: list[DeadLetter]) -> None:
        for letter in letters:
            self.reasons[letter.reason] += 1
            self.taken_by_file[letter.source.topic] -= 1
            self._examples.setdefault(letter.reason, letter)
        if self._sink and letters:
            self._sink.write(map(_encode, letters))
            self._sink.flush()

    def summary(self, held: int, unattributed: int) -> list[str]:
        counts = {
            "applied": self._outcomes[Outcome.APPLIED],
            "repeated": self._outcomes[Outcome.REPEAT],
            "refused": self.refused,
            "unattributed": unattributed,
            "skipped": self._outcomes[Outcome.SKIPPED],
            "waiting for their decision": held,
        }
        parts = [f"{count:,} {what}" for what, count in counts.items() if count]
        lines = [f"Events: {', '.join(parts) or 'none'}."]
        for reason, count in self.reasons.most_common():
            source, _, message, _ = self._examples[reason]
            place = f"{source.topic}, line {source.offset}"
            lines.append(
                f"  {count:,} {reason}{', first' if count > 1 else ''} at {place}: {message}"
            )
        return lines


def _encode(letter: DeadLetter) -> bytes:
    source, reason, message, _ = letter
    return orjson.dumps(
        {
            "reason": reason,
            "message": message,
            "file": source.topic,
            "line": source.offset,
            "value": (source.value or b"").decode(errors="backslashreplace"),
        }
    )
