"""Experiments: events and the time in, outputs and changes of state out.

The engine touches no socket, file or clock. Every time is in epoch milliseconds. A driver repeats
`apply`, `advance` and `decide`, then commits `take_outputs` together with `changes` or `dump`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import orjson

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.config.root import Config
from thompson_agent.core import limits
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.errors import ConfigError
from thompson_agent.core.events import LostRewards
from thompson_agent.core.grouping import groups, numbered
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.engine.arm_features import checked_features
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.commands import apply_command, why_unknown
from thompson_agent.engine.decide.cache import RefreshBudget
from thompson_agent.engine.experiment import Experiment
from thompson_agent.engine.outputs import Outputs
from thompson_agent.engine.roster import Roster
from thompson_agent.engine.run import Step
from thompson_agent.engine.setup import Origin
from thompson_agent.engine.view import ExperimentView
from thompson_agent.engine.viewing import view_of
from thompson_agent.snapshots.cells import SHARED, Cells, Change, Journal, replay

_BUDGET = 20_000
"""Decisions in one `decide` beyond one for each event, shared among the experiments."""
_LEAST_BUDGET = 500


def shared_state(cells: Cells) -> tuple[int, dict[str, Any]]:
    """The watermark and the `notes` of stored state."""
    stored = orjson.loads(cells.get(SHARED, {}).get("engine", b"{}"))
    return stored.get("read", 0), stored.get("notes", {})


def shared_cells(watermark: int, notes: dict[str, Any]) -> dict[str, bytes]:
    return {"engine": orjson.dumps({"read": watermark, "notes": notes})}


class Engine:
    def __init__(
        self,
        config: Config | None,
        cells: Cells | None,
        entropy: bytes,
        *,
        owns: Callable[[str], bool] = lambda _: True,
        budget: RefreshBudget | None = None,
    ) -> None:
        """`entropy` must be fresh random bytes: decision ids are unique through it.

        With no config, the stored settings stand. `owns` picks this engine's experiments from the
        config's. Without a `budget`, every decision is drawn from the latest posteriors.
        """
        self._owns, self._config = owns, Config()
        self._rewards_topic = self._config.kafka.names.rewards
        self.watermark, self.notes = shared_state(cells or {})
        """How far the input has been read, and what the driver wants stored with the state."""
        self._roster = Roster(cells or {}, self.watermark, entropy, budget)
        self._outputs = Outputs()
        self._undecided = dict.fromkeys(self._roster.experiments)
        self._unpublished: dict[str, None] = {}
        self._views: dict[str, ExperimentView] = {}
        if config is not None:
            self.configure(config)

    @classmethod
    def inspect(cls, cells: Cells) -> dict[str, ExperimentView]:
        """Stored state, as it was stored."""
        return cls(None, cells, b"").views()

    @property
    def busy(self) -> bool:
        """`decide` has work left to do."""
        return bool(self._undecided)

    @property
    def changed(self) -> bool:
        return self._roster.is_unsaved

    @property
    def queued(self) -> int:
        """Events that wait for their turn."""
        waiting = self._roster.named(self._undecided)
        return sum(len(each.decider.queue) + len(each.deferred) for each in waiting)

    @property
    def needs_backpressure(self) -> bool:
        return any(each.store.needs_backpressure for each in self._roster.experiments.values())

    def evidence(self, name: str) -> int:
        """About how many observations the experiment has had."""
        experiment = self._roster.experiments.get(name)
        return experiment.beliefs.version if experiment else 0

    def check(self, config: Config) -> None:
        """Raises `ConfigError` if `configure` would."""
        for name, settings, _ in self._edits(config):
            try:
                if experiment := self._roster.experiments.get(name):
                    experiment.check(settings)
                else:
                    checked_features(settings, Catalogue({}), settings.arms, settings.features)
            except Refusal as refusal:
                raise ConfigError(f"experiment {name!r}: {refusal.message}") from refusal

    def configure(self, config: Config) -> None:
        """Takes up a config. Every count is kept."""
        self.check(config)
        self._config, roster = config, self._roster
        self._rewards_topic = config.kafka.names.rewards
        for name, settings, origin in self._edits(config):
            experiment = roster.experiments.get(name) or roster.create(name, self.watermark)
            experiment.configure(settings, origin, self._step(self.watermark))
            self._touch(name)

    def apply(self, events: EventBatch, now: int, latest: int | None = None) -> None:
        """Applies events, each experiment's in their order.

        An event's arrival is its record's timestamp, clamped between the watermark and `now`. An
        event stamped after `latest` counts as happening at its arrival. By default `latest` is
        `now` plus the allowed clock skew.
        """
        step = self._step(now, latest)
        names, numbers = numbered(events.experiment.tolist())
        for number, rows in groups(numbers):
            own = events if len(names) == 1 else events.take(rows)
            experiment = self._roster.experiments.get(names[number])
            if experiment and len(experiment.deferred):
                self._defer(experiment, own)
            else:
                self._apply_in_order(names[number], own, step)

    def note_lost(self, lost: LostRewards) -> bool:
        """Returns whether there is such an experiment."""
        if experiment := self._roster.experiments.get(lost.experiment):
            experiment.quality.note_lost(lost)
            self._note_change(lost.experiment)
        return experiment is not None

    def advance(self, watermark: int) -> None:
        """All input that arrived before this time has been applied. Closes what that makes due."""
        if watermark > self.watermark:
            self.watermark, step = watermark, self._step(watermark)
            for name, experiment in self._roster.experiments.items():
                if experiment.advance(watermark, step):
                    self._touch(name)
            self._roster.expire_deleted(watermark)

    def decide(self, now: int, most: int | None = None) -> None:
        """Makes decisions and allocations. One huge request takes several calls.

        With `most`, it makes about that many decisions at the most, and leaves the rest queued.
        """
        step, roster = self._step(now), self._roster
        for experiment in roster.named(self._undecided):
            if len(deferred := experiment.deferred) and not experiment.decider.busy:
                events = deferred.all()
                deferred.remove(len(events))
                self._apply_in_order(experiment.name, events, step)
        undecided, self._undecided = roster.named(self._undecided), {}
        budget = max(_BUDGET // max(len(undecided), 1), _LEAST_BUDGET)
        for experiment in undecided:
            # Each new event may have one decision. The budget limits only large requests.
            allowed = budget + experiment.new_events
            experiment.decide(
                min(allowed, max(most // len(undecided), 1)) if most else allowed, step
            )
            self._note_change(experiment.name)
            self._unpublished[experiment.name] = None
            if experiment.busy:
                self._undecided[experiment.name] = None
        unpublished, self._unpublished = roster.named(self._unpublished), {}
        for experiment in unpublished:
            version = experiment.allocations.version
            if not experiment.publish(step):
                self._unpublished[experiment.name] = None
            if experiment.allocations.version != version:
                self._note_change(experiment.name)

    def take_outputs(self) -> Outputs:
        outputs, self._outputs = self._outputs, Outputs()
        return outputs

    def changes(self) -> list[Change]:
        """What has changed since the last call, or the last `dump`."""
        return self._with_shared(self._roster.save(whole=False))

    def dump(self) -> Cells:
        """All of the state."""
        return replay(self._with_shared(self._roster.save(whole=True)))

    def views(self) -> dict[str, ExperimentView]:
        """An experiment that has not changed gives the same object again."""
        experiments = self._roster.experiments
        for name in experiments.keys() - self._views.keys():
            self._views[name] = view_of(experiments[name])
        return {name: self._views[name] for name in experiments}

    def _step(self, now: int, latest: int | None = None) -> Step:
        now = max(now, self.watermark)
        latest = now + limits.CLOCK_SKEW if latest is None else latest
        return Step(now, latest, self._outputs, self._rewards_topic)

    def _edits(self, config: Config) -> list[tuple[str, ExperimentSettings, Origin]]:
        held = {
            name: (each.settings, each.setup.origin)
            for name, each in self._roster.experiments.items()
        }
        wanted: dict[str, tuple[ExperimentSettings, Origin]] = {
            name: (config.defaults, "event") if origin == "event" else (settings, "dormant")
            for name, (settings, origin) in held.items()
        }
        for name, settings in config.experiments.items():
            if name in wanted or self._owns(name):
                wanted[name] = settings, "config"
        return [(name, *setup) for name, setup in wanted.items() if setup != held.get(name)]

    def _apply_in_order(self, name: str, events: EventBatch, step: Step) -> None:
        """Applies the runs of events between commands. A command waits for earlier requests."""
        start = 0
        for command in events.commands().tolist():
            self._apply_run(name, events.take(np.arange(start, command)), step)
            experiment = self._roster.experiments.get(name)
            if experiment and not experiment.serve_queued(step):
                self._defer(experiment, events.take(np.arange(command, len(events))))
                return
            start = command + 1
            one = events.take(np.arange(command, start))
            apply_command(self._roster, self._config, one, self.watermark, step)
            self._touch(name)
        self._apply_run(name, events.take(np.arange(start, len(events))) if start else events, step)

    def _apply_run(self, name: str, events: EventBatch, step: Step) -> None:
        if not len(events):
            return
        experiment = self._roster.experiments.get(name)
        if experiment and experiment.setup.origin != "dormant":
            experiment.apply(events, step)
            self._touch(name)
        else:
            refusal = why_unknown(self._roster, self._config, name)
            self._outputs.refuse(events, refusal.reason, refusal.message)

    def _defer(self, experiment: Experiment, events: EventBatch) -> None:
        fits = np.arange(len(events)) < experiment.deferred.room
        experiment.deferred.add(events.where(fits))
        self._outputs.refuse(events.where(~fits), Reason.LIMIT, experiment.deferred.full_message())
        self._touch(experiment.name)

    def _touch(self, name: str) -> None:
        if name in self._roster.experiments:
            self._undecided[name] = None
        self._note_change(name)

    def _note_change(self, name: str) -> None:
        self._roster.note_change(name)
        self._views.pop(name, None)

    def _with_shared(self, changes: list[Change]) -> list[Change]:
        for name, data in shared_cells(self.watermark, self.notes).items():
            Journal(changes, SHARED, True).put(name, data)
        return changes
