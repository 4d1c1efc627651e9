"""An experiment's settings, their origin, and the ids of the commands that it has applied.

A command is an `arms` or `control` event. A deleted experiment keeps its setup until those ids have
expired, so that a repeat of the `delete` does not hit a new experiment of that name.
"""

from collections.abc import Mapping
from typing import Literal

import orjson

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.engine.store.repeats import SeenIds
from thompson_agent.snapshots.cells import Journal
from thompson_agent.snapshots.migrations import FORMAT_CELL, FORMAT_MARK

Origin = Literal["config", "event", "dormant", "deleted"]
"""Whether the config or an event created the experiment. A dormant one has left the config."""


class Setup:
    def __init__(self, cells: Mapping[str, bytes]) -> None:
        stored = orjson.loads(cells.get("settings", b"{}"))
        self.origin: Origin = stored.get("origin", "deleted")
        self.settings = ExperimentSettings.model_validate(stored.get("settings", {}))
        self.commands = SeenIds("order-ids", cells, {})
        self.commands.configure(self.settings)
        self._changed, self._afresh = False, not cells

    def change(self, settings: ExperimentSettings, origin: Origin) -> None:
        self.settings, self.origin, self._changed = settings, origin, True
        self.commands.configure(settings)

    def delete(self) -> None:
        kept = self.settings.model_dump(mode="json", include={"repeat_window", "max_ids"})
        self.change(ExperimentSettings.model_validate(kept), "deleted")
        self.start_afresh()

    def start_afresh(self) -> None:
        """The next save replaces all of the experiment's cells."""
        self._afresh = True

    def save(self, journal: Journal) -> None:
        if self._afresh:
            journal.erase()
        if journal.whole:
            journal.put(FORMAT_CELL, FORMAT_MARK)
        if self._changed or journal.whole:
            settings = self.settings.model_dump(mode="json")
            journal.put("settings", orjson.dumps({"origin": self.origin, "settings": settings}))
        self.commands.save(journal)
        self._changed = self._afresh = False
