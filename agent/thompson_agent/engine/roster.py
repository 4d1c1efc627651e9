"""An engine's experiments, from their creation until they are deleted and forgotten."""

from collections.abc import Iterable

from thompson_agent.engine.decide.cache import RefreshBudget
from thompson_agent.engine.experiment import Experiment
from thompson_agent.engine.setup import Setup
from thompson_agent.snapshots.cells import SHARED, Cells, Change, Journal
from thompson_agent.snapshots.migrations import migrate

_MOST_DELETED = 10_000
"""Deleted experiments whose commands are remembered."""


class Roster:
    def __init__(
        self, cells: Cells, watermark: int, entropy: bytes, budget: RefreshBudget | None
    ) -> None:
        self._entropy, self._budget = entropy, budget
        self._births = 0
        self.experiments: dict[str, Experiment] = {}
        self.deleted: dict[str, Setup] = {}
        self._unsaved: dict[str, None] = {}
        for name, stored in cells.items():
            if name != SHARED:
                self._load(name, stored, watermark)

    @property
    def is_unsaved(self) -> bool:
        return bool(self._unsaved)

    def named(self, names: Iterable[str]) -> list[Experiment]:
        """The experiments with these names. A name that has none is passed over."""
        return [self.experiments[name] for name in names if name in self.experiments]

    def create(self, name: str, watermark: int) -> Experiment:
        # An experiment that is deleted and created again must not repeat its decision ids.
        self._births += 1
        entropy = b"%b %d " % (self._entropy, self._births)
        setup = self.deleted.pop(name, None) or Setup({})
        self.experiments[name] = experiment = Experiment(name, {}, setup, entropy, self._budget)
        experiment.resume_at(watermark)
        return experiment

    def delete(self, name: str) -> None:
        self.deleted[name] = setup = self.experiments.pop(name).setup
        setup.delete()
        if len(self.deleted) > _MOST_DELETED:
            self._forget(next(iter(self.deleted)))

    def expire_deleted(self, watermark: int) -> None:
        for name, setup in list(self.deleted.items()):
            if setup.commands.expire(watermark):
                self.note_change(name)
            if not len(setup.commands):
                self._forget(name)

    def note_change(self, name: str) -> None:
        self._unsaved[name] = None

    def save(self, whole: bool) -> list[Change]:
        changes: list[Change] = []
        for name in [*self.experiments, *self.deleted] if whole else self._unsaved:
            journal, setup = Journal(changes, name, whole), self.deleted.get(name)
            if experiment := self.experiments.get(name):
                experiment.save(journal)
            elif setup and len(setup.commands):
                setup.save(journal)
            else:
                journal.erase()
        self._unsaved = {}
        return changes

    def _forget(self, name: str) -> None:
        del self.deleted[name]
        self.note_change(name)

    def _load(self, name: str, stored: dict[str, bytes], watermark: int) -> None:
        cells = migrate(stored)
        setup = Setup(cells)
        if cells is not stored:
            setup.start_afresh()
            self.note_change(name)
        if setup.origin == "deleted":
            self.deleted[name] = setup
            return
        self.experiments[name] = Experiment(name, cells, setup, self._entropy, self._budget)
        if not len(self.experiments[name].deferred):
            self.experiments[name].resume_at(watermark)
