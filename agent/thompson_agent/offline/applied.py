"""The files that a state has taken in, known by their content, so that none counts twice."""

import os
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypedDict

import xxhash

from thompson_agent.offline.readers.inputs import Input
from thompson_agent.offline.results import Account

FILES_REMEMBERED = 5000

_PART_FILE = re.compile(r"(part-(\w-)?\d+|\d{6}_\d+)[\w.-]*")
"""As Spark and Hive name the parts of one export."""


class Entry(TypedDict):
    digest: str
    size: int
    line: int
    """The last line that was applied."""
    place: str
    """A hash of the file's path."""
    purpose: str
    """A hash of all that, beside the content, decides which events the file stands for."""


class Purpose(NamedTuple):
    """One file can feed two experiments, or be read once as impressions and once as rewards."""

    topic: str
    experiment: str
    type: str

    def key(self, more: str = "") -> str:
        """An entry's `purpose`. Stored states hold it, so it must never change."""
        return _hash(repr(list(self)) + more)


class AppliedFiles:
    def __init__(self, entries: list[Entry], purpose: Purpose, again: bool) -> None:
        """With `again`, only the files of this run count as applied."""
        self._entries = {(each["digest"], each["purpose"]): each for each in entries}
        self._earlier = {} if again else dict(self._entries)
        self._by_place: dict[str, list[Entry]] = {}
        for entry in self._earlier.values():
            self._by_place.setdefault(entry["place"], []).append(entry)
        self._purpose = purpose
        self._admitted: dict[tuple[str, str], tuple[str, Entry, str]] = {}
        self._parts: dict[tuple[str, str, str], list[str]] = {}

    def admit(self, source: Input, partitions: Mapping[str, str]) -> int | None:
        """Returns the last line that has been applied, or None if the whole file has been."""
        assert source.path is not None and source.size is not None
        path = os.path.realpath(source.path)
        more = repr(sorted(partitions.items())) if partitions else ""
        # An entry from before partition folders were read has the plain purpose.
        purposes = {self._purpose.key(more), self._purpose.key()}
        here = [each for each in self._by_place.get(_hash(path), []) if each["purpose"] in purposes]
        digests = _digests(source, {source.size, *(each["size"] for each in here)})
        starts = [each for each in here if digests.get(each["size"]) == each["digest"]]
        digest = digests[source.size]
        more += "+" * self._twins(path, digest, more)
        key = digest, self._purpose.key(more)
        if key in self._earlier:
            # It moves to the end, so that the files of a folder that is still given stay known.
            self._entries[key] = self._entries.pop(key)
            return None
        if key in self._admitted or any(each["digest"] == digest for each in starts):
            return None
        entry = Entry(digest=digest, size=source.size, line=0, place=_hash(path), purpose=key[1])
        self._admitted[key] = source.name, entry, more
        return max((each["line"] for each in starts), default=0)

    def record(self, account: Account) -> list[Entry]:
        """All the entries to keep. A file of which nothing was taken may be tried again."""
        for name, entry, more in self._admitted.values():
            if account.taken_by_file[name] <= 0:
                continue
            types = [self._purpose.type]
            if types == ["impression"] and name in account.files_with_rewards:
                # Its views have brought their rewards, which must not be read from it again.
                types += ["reward", ""]
            for each in types:
                kept = entry.copy()
                kept["line"] = account.last_lines[name]
                kept["purpose"] = self._purpose._replace(type=each).key(more)
                self._entries.pop((kept["digest"], kept["purpose"]), None)
                self._entries[kept["digest"], kept["purpose"]] = kept
        return list(self._entries.values())[-FILES_REMEMBERED:]

    def _twins(self, path: str, digest: str, partitions: str) -> int:
        """How many parts of the same export, before this one, happen to have the same content."""
        folder, name = os.path.split(path)
        if not _PART_FILE.fullmatch(name):
            return 0
        names = self._parts.setdefault((folder, digest, partitions), [])
        if name not in names:
            names.append(name)
        return names.index(name)


def _digests(source: Input, sizes: Collection[int]) -> dict[int, str]:
    """The hash of the file's start, for each of these sizes that it reaches."""
    hasher, size, digests = xxhash.xxh3_128(), 0, {}
    with source.open() as stream:
        for stop in sorted(each for each in sizes if each <= (source.size or 0)):
            while block := stream.read(min(stop - size, 1 << 20)):
                hasher.update(block)
                size += len(block)
            digests[stop] = hasher.hexdigest()
    return digests


def _hash(text: str) -> str:
    return xxhash.xxh3_64_hexdigest(text.encode(errors="surrogateescape"))
