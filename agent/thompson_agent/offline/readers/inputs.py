"""The files behind a path on the command line: one file, a pipe, or a folder of part files."""

import io
import lzma
import os
import re
import stat
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import zstandard

from thompson_agent.core.errors import InputError

STANDARD_INPUT = "standard input"

_PARTITION = re.compile(r"([^=]+)=(.*)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_NOT_DATA = re.compile(
    r"[._].*|.*(\.crc|_\$folder\$)|(.*[-_.])?manifest(\.json|\.csv)?|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)
_TABLE_LOGS = {"_delta_log": "a Delta", ".hoodie": "a Hudi", "*.metadata.json": "an Iceberg"}
_FAULTS = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zstandard.ZstdError)


@dataclass
class Input:
    name: str
    """The path as messages show it."""
    path: str | None
    """None for standard input."""
    size: int | None
    """None for a pipe or a terminal, whose lines are answered as they arrive."""
    partitions: dict[str, str] = field(default_factory=dict)
    """The columns that its folders stand for, as in `experiment=home/part-0.csv`."""
    applied: int = 0
    """The last line that an earlier run of `process` has applied."""
    done: float = 0.0
    """The share of the file that has been read."""

    @contextmanager
    def open(self) -> "Iterator[io.BufferedReader[Any]]":
        file = 0 if self.path is None else self.path
        with reading(self.name), io.FileIO(file, closefd=file != 0) as raw:
            yield io.BufferedReader(raw)


def share_read(inputs: Sequence[Input]) -> float:
    total = sum(each.size or 0 for each in inputs)
    return sum(each.done * (each.size or 0) for each in inputs) / (total or 1)


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turns whatever goes wrong while reading into one message."""
    try:
        yield
    except _FAULTS as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {name}: {cause}") from error


def find_inputs(given: str | Path) -> list[Input]:
    """`-` is standard input. A folder gives its files, and those of its folders, by name."""
    path = os.fspath(given)
    if path == "-":
        with reading(STANDARD_INPUT):
            return [Input(STANDARD_INPUT, None, _size(os.fstat(0)))]
    with reading(_shown(path)):
        paths = list(_part_files(Path(path))) if os.path.isdir(path) else [path]
    if not paths and not Path(path, "_SUCCESS").exists():
        raise InputError(f"the folder {_shown(path)} has no files to read")
    return list(map(_file, paths))


def _file(path: str) -> Input:
    with reading(_shown(path)):
        return Input(_shown(path), path, _size(os.stat(path)), _partitions(path))


def _shown(path: str | Path) -> str:
    return os.fsencode(path).decode(errors="replace")


def _size(status: os.stat_result) -> int | None:
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def _part_files(folder: Path) -> Iterator[str]:
    for log, kind in _TABLE_LOGS.items():
        if any(folder.glob(log)) or any(folder.glob(f"metadata/{log}")):
            raise InputError(
                f"{_shown(folder)} is {kind} table, whose files include rows that have been "
                "replaced or deleted; export the table, and give the export"
            )
    if (folder / "_temporary").exists() and not (folder / "_SUCCESS").exists():
        raise InputError(
            f"{_shown(folder)} has _temporary and no _SUCCESS, so the job that writes it has not "
            "finished; wait for it, or name the files"
        )
    for path in sorted(folder.iterdir(), key=_natural_order):
        if path.is_dir():
            if _PARTITION.fullmatch(path.name) or not _NOT_DATA.fullmatch(path.name):
                yield from _part_files(path)
        elif not _NOT_DATA.fullmatch(path.name):
            yield str(path)


def _natural_order(path: Path) -> str:
    """Puts `part-2` before `part-10`."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)


def _partitions(path: str) -> dict[str, str]:
    """The `KEY=VALUE` folders just above a file, in which Hive, Spark and DuckDB keep columns."""
    found: dict[str, str] = {}
    for folder in Path(os.path.abspath(path)).parents:
        if not (named := _PARTITION.fullmatch(_shown(folder.name))):
            break
        found.setdefault(unquote(named[1]), "" if named[2] == _NO_VALUE else unquote(named[2]))
    return found
