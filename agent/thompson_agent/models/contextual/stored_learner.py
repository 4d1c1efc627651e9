"""Storing the contextual model's regression: a checkpoint, and a log of the rows since.

The sums are large and change with every row. So they are written only when the log has grown as
large as they are, and a commit costs about twice its rows. Loading learns the log's rows again.
"""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from thompson_agent.bandit.contextual.learner import Learner
from thompson_agent.bandit.contextual.rows import TrainingRows
from thompson_agent.bandit.contextual.vocabulary import Vocabulary
from thompson_agent.core.arrays import Array
from thompson_agent.core.columns import pack_columns, unpack_columns
from thompson_agent.snapshots.cells import Journal

_LEAST_LOG = 1 << 16


class StoredLearner:
    def __init__(self, cells: Mapping[str, bytes]) -> None:
        checkpoint, log = cells.get("model-learner", b""), cells.get("model-rows", b"")
        state = msgspec.msgpack.decode(checkpoint, ext_hook=_unpack_array) if checkpoint else None
        self.learner = Learner(Vocabulary(cells.get("model-features", b"")), state)
        for block in unpack_columns(log):
            codes = block.pop("codes").view(np.float32).reshape(len(block["tickets"]), -1)
            self.learner.add(TrainingRows(**block, codes=codes[:, 1:]))
        self._room = max(len(checkpoint), _LEAST_LOG) - len(log) // 2
        """The bytes that the log may grow by."""
        self._unsaved: list[TrainingRows] = []
        self._saved_map = self.learner.vocabulary.map

    def add(self, rows: TrainingRows) -> None:
        self.learner.add(rows)
        self._room -= sum(column.nbytes for column in rows)
        if self._room >= 0:
            self._unsaved.append(rows)
        if self.learner.is_behind:
            self.learner.fit()

    def force_checkpoint(self) -> None:
        """Call it after a change to the learner that replaying the log would not repeat."""
        self._room = -1

    def save(self, journal: Journal) -> None:
        vocabulary = self.learner.vocabulary
        if journal.whole or vocabulary.map is not self._saved_map:
            journal.put("model-features", vocabulary.pack())
        if journal.whole or self._room < 0:
            checkpoint = msgspec.msgpack.encode(self.learner.state, enc_hook=_pack_array)
            log = _pack_rows(self.learner.unfrozen)
            journal.put("model-learner", checkpoint)
            journal.put("model-rows", log)
            self._room = max(len(checkpoint) + len(log), _LEAST_LOG)
        elif self._unsaved:
            journal.append(
                "model-rows", _pack_rows(TrainingRows.concatenate(self._unsaved).netted()[0])
            )
        self._unsaved, self._saved_map = [], vocabulary.map


def _pack_rows(rows: TrainingRows) -> bytes:
    if not rows.size:
        return b""
    # A stored column cannot have a width of 0, so an unused code comes before the features'.
    codes = np.zeros((rows.size, 1 + rows.codes.shape[1]), np.float32)
    codes[:, 1:] = rows.codes
    return pack_columns(rows._asdict() | {"codes": codes.view(f"V{4 * codes.shape[1]}").ravel()})


def _pack_array(array: Any) -> msgspec.msgpack.Ext:
    shape_and_numbers = array.shape, array.astype("<f8").tobytes()
    return msgspec.msgpack.Ext(0, msgspec.msgpack.encode(shape_and_numbers))


def _unpack_array(_: int, data: memoryview) -> Array:
    shape, numbers = msgspec.msgpack.decode(data)
    return np.frombuffer(numbers, "<f8").reshape(shape).copy()
