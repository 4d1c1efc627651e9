"""The files that a state has taken in, known by their content, so that none counts twice."""

import os
from typing import TypedDict

import xxhash

from thompson_agent.offline.logs import Log

FILES_REMEMBERED = 5000


class Entry(TypedDict):
    digest: str
    size: int
    line: int
    """The last line that was applied."""
    place: str
    """A hash of the file's path."""
    purpose: str
    """A hash of the options that made it one kind of event for one experiment."""


class AppliedFiles:
    def __init__(self, entries: list[Entry], purpose: str) -> None:
        self.entries = entries
        self._purpose = _hash(purpose)
        self._opened: list[tuple[Log, Entry]] = []

    def admit(self, log: Log, again: bool) -> bool:
        """False if the file has been applied. If it has only grown, its old lines are passed."""
        place = _hash(os.path.realpath(log.name))
        known = [each for each in self.entries if each["purpose"] == self._purpose and not again]
        earlier = {each["size"]: each for each in known if each["place"] == place}
        hasher, size, line = xxhash.xxh3_128(), 0, 0
        assert log.size is not None
        for stop in sorted({log.size, *(each for each in earlier if each < log.size)}):
            while block := log.stream.read(min(stop - size, 1 << 20)):
                hasher.update(block)
                size += len(block)
            if stop in earlier and earlier[stop]["digest"] == hasher.hexdigest():
                line = earlier[stop]["line"]
        log.stream.seek(0)
        digest = hasher.hexdigest()
        if any(each["digest"] == digest for each in (*known, *(e for _, e in self._opened))):
            return False
        log.line = line
        entry = Entry(digest=digest, size=size, line=0, place=place, purpose=self._purpose)
        self._opened.append((log, entry))
        return True

    def record(self, refused: dict[str, int], read: dict[str, int]) -> None:
        """Notes the admitted files, but not one that was refused whole: it may be tried again."""
        for log, entry in self._opened:
            if read.get(log.name, 0) > refused.get(log.name, 0):
                entry["line"] = log.line
                self.entries.append(entry)
        del self.entries[:-FILES_REMEMBERED]


def _hash(text: str) -> str:
    return xxhash.xxh3_64_hexdigest(os.fsencode(text))
