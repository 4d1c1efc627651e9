"""Closing windows as the input is read, and forgetting what has had its time."""

from collections.abc import Mapping
from typing import Any

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.batch import Kind
from thompson_agent.core.tally import Outcome
from thompson_agent.engine.join.ledger import Ledger
from thompson_agent.engine.outputs import Outputs
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.earners import Earners
from thompson_agent.engine.store.links import Links
from thompson_agent.engine.store.store import Store

_BY_ARM_MEMORY = 250_000
"""After this many outcomes in a row that name no decision, only this many decisions are kept."""
_QUIET_ROWS, _QUIET_CHUNKS = 1000, 256
"""A store this small forgets nothing, unless `grace` says when to."""


class Windows:
    def __init__(
        self, settings: ExperimentSettings, head: Mapping[str, Any], store: Store, ledger: Ledger
    ) -> None:
        self._settings, self._silence = settings, SilenceRule(settings)
        self._store, self._log, self._ledger = store, store.unit_log, ledger
        self.pushed_out: int = head.get("pushed_out", 0)
        """Decisions, rewards and links that a limit has made it forget early."""
        self._by_arm: int = head.get("by_arm", 0)

    @property
    def head(self) -> dict[str, int]:
        return {"pushed_out": self.pushed_out, "by_arm": self._by_arm}

    def note_joined(self) -> None:
        self._by_arm = 0

    def note_by_arm(self, outcomes: int) -> None:
        self._by_arm = min(self._by_arm + outcomes, _BY_ARM_MEMORY)

    def advance(self, watermark: int, outputs: Outputs, thorough: bool = False) -> bool:
        """Returns whether anything was due. A `thorough` pass also forgets in a quiet store."""
        settings, log, due = self._settings, self._log, False
        for store in self._store.decisions:
            if not store.chunks:
                continue
            due |= self._ledger.close(store, store.arrived_before(watermark - settings.window))
            may_keep = settings.grace is None and not thorough and not len(store.units)
            while store.chunks and store.chunks[0].last_arrival < watermark - settings.memory:
                if may_keep and len(store) <= _QUIET_ROWS and len(store.chunks) <= _QUIET_CHUNKS:
                    break
                self._store.forget_oldest(store)
                due = True
        if log.chunks and (end := log.arrived_before(watermark - settings.window)) > log.closed:
            self._close_unit_rewards(end, outputs)
            due = True
        while due and log.chunks and log.chunks[0].end <= log.closed:
            trials = log.get("trial", range(log.first, log.chunks[0].end))
            if self._store.remembers(trials[trials > 0]).any():  # An earner needs no log.
                break
            log.forget_oldest()
        due |= self._forget(self._store.earners, watermark, settings.max_pending)
        return self._forget(self._store.links, watermark, settings.max_ids) or due

    def trim(self, store: DecisionStore, outputs: Outputs) -> None:
        """Holds the store to its limit. An open row is kept if its silence would count."""
        limit, log = self._settings.max_pending, self._log
        is_unused = store is self._store.own and self._by_arm >= _BY_ARM_MEMORY
        most = min(limit, _BY_ARM_MEMORY + self._settings.in_flight) if is_unused else limit
        while len(store) > most:
            if self._silence.counts and store.chunks[0].end > store.closed:
                break
            self._ledger.close(store, store.chunks[0].end)
            size = self._store.forget_oldest(store)
            self.pushed_out += 0 if is_unused else size
        while len(log) > limit:
            self._close_unit_rewards(log.chunks[0].end, outputs)
            self.pushed_out += log.forget_oldest()

    def _forget(self, rows: Earners | Links, watermark: int, limit: int) -> bool:
        """Forgets what has had its time, or is past the limit. Returns whether anything was."""
        first, before = rows.first, watermark - self._settings.memory - rows.extra_memory
        while rows.chunks and rows.chunks[0].last_arrival < before:
            rows.forget_oldest()
        while len(rows) > limit:
            self.pushed_out += rows.forget_oldest()
        return rows.first > first

    def _close_unit_rewards(self, end: int, outputs: Outputs) -> None:
        if unattributed := self._log.close(end):
            outputs.count(Kind.REWARD, Outcome.UNATTRIBUTED, unattributed)
