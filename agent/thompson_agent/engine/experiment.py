"""One experiment. It owns the settings, arms, segments and random generator, and wires the parts.

Events go through `admission` to the `join` or to `decide`. The joiner keeps decisions in the
`store` and reports to `statistics`, which feeds the model. A part that reads settings is handed
them through its `configure`, before its first use and after each change.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import orjson
from xxhash import xxh3_64_hexdigest, xxh3_128_intdigest

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Times
from thompson_agent.core.batch import UNSTAMPED, EventBatch, Kind
from thompson_agent.core.events import Prior
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.engine.admission import Admission
from thompson_agent.engine.arm_features import Features, checked_features, edited_features
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.data_quality import DataQuality
from thompson_agent.engine.decide.allocations import Allocations
from thompson_agent.engine.decide.beliefs import Beliefs
from thompson_agent.engine.decide.cache import PolicyCache, RefreshBudget
from thompson_agent.engine.decide.decider import Decider
from thompson_agent.engine.decide.issuing import Issuer
from thompson_agent.engine.decide.regret import Regret, review_impressions
from thompson_agent.engine.join.joiner import Joiner
from thompson_agent.engine.run import Step
from thompson_agent.engine.segments import Segments
from thompson_agent.engine.setup import Origin, Setup
from thompson_agent.engine.statistics.counts import Counts
from thompson_agent.engine.statistics.delays import Delays
from thompson_agent.engine.statistics.exposure import PullWeights
from thompson_agent.engine.statistics.imputation import Imputation
from thompson_agent.engine.statistics.maturity import Ageing
from thompson_agent.engine.statistics.visits import Visits
from thompson_agent.engine.store.queue import EventQueue
from thompson_agent.engine.store.repeats import SeenIds
from thompson_agent.engine.store.store import Store
from thompson_agent.models import model_class
from thompson_agent.snapshots.cells import Journal

_BUDGET_FOR_COMMANDS = 50_000
"""Decisions that one step makes early, so that a command need not wait for a later step."""


class Experiment:
    def __init__(
        self,
        name: str,
        cells: Mapping[str, bytes],
        setup: Setup,
        entropy: bytes,
        budget: RefreshBudget | None,
    ) -> None:
        """With no cells it is empty, and `configure` gives it its settings and arms."""
        self.name, self.setup, self._budget = name, setup, budget
        self._entropy = entropy + name.encode()
        self._tokens = itertools.count()
        self._rng = np.random.default_rng(0)
        head = orjson.loads(cells.get("head", b"{}"))
        self.catalogue = Catalogue(cells)
        self.seen = SeenIds("ids", cells, head.get("ids", {}))
        self.deferred = EventQueue("deferred", cells)
        """A command that waits for the requests before it, and the events that have followed it."""
        self.watermark = 0
        """How far its own events have been applied. It stands still while some are deferred."""
        self._assemble(cells, head)
        self.new_events = 0
        """Events since the last call of `decide`."""
        self._next_forgetting = 0
        self._early_budget = _BUDGET_FOR_COMMANDS

    @property
    def settings(self) -> ExperimentSettings:
        return self.setup.settings

    @property
    def busy(self) -> bool:
        return self.decider.busy or len(self.deferred) > 0

    def check(self, settings: ExperimentSettings) -> None:
        """Refuses settings that would take the experiment past a limit, or misread its counts."""
        has_counts = self.counts.observed["pulls"].any() or self.counts.trials().any()
        if settings.model != self.settings.model and has_counts:
            raise Refusal(
                Reason.INVALID,
                f"its counts were learned with model = {self.settings.model!r}, and mean nothing "
                f"to {settings.model!r}; give the experiment a new name, or put the model back",
            )
        self.catalogue.check(*self._arms_diff(settings), len(self.segments))
        model = self.model if settings.model == self.settings.model else None
        checked_features(settings, self.catalogue, settings.arms, settings.features, model)

    def configure(self, settings: ExperimentSettings, origin: Origin, step: Step) -> None:
        """Of the arms, only what differs from the last settings is applied."""
        add, retire = self._arms_diff(settings)
        features = edited_features(self.settings, settings)
        is_new_model = settings.model != self.settings.model
        self.setup.change(settings, origin)
        if is_new_model:
            self.decider.refuse_all(Reason.INVALID, "the experiment's model was changed", step)
            self._reset("its model was changed", step)
        self._configure_parts(step.now)
        self._change_arms(add, retire, None, features, step.now)
        self._seed()
        if origin == "dormant":
            self.end("it has left the config", step)

    def end(self, why: str, step: Step) -> None:
        """Refuses the held rewards and the queued requests, and withdraws the allocations."""
        why = f"the experiment has stopped: {why}"
        self.joiner.expire_held(math.inf, why, step)
        self.decider.refuse_all(Reason.UNKNOWN_EXPERIMENT, why, step)
        self.allocations.withdraw(step.now, step.outputs)

    def arrivals(self, events: EventBatch, now: int) -> Times:
        """Each event's record timestamp, held between the watermark and now."""
        arrivals = np.minimum(np.maximum(events.arrival, self.watermark), now)
        return np.where(events.arrival == UNSTAMPED, now, arrivals)

    def apply(self, events: EventBatch, step: Step) -> None:
        """Takes impressions, rewards, requests and identify events."""
        letters, before = step.outputs.dead_letters, len(step.outputs.dead_letters)
        arrivals, held = self.arrivals(events, step.now), self.store.held.waiting_for(events)
        run, shown = self.admission.start(events, arrivals, step, held), np.zeros(0, np.intp)
        if run.kinds[Kind.IDENTIFY] or events.has("previous_unit"):
            self.decider.owe(self.joiner.link(run, step))
        if run.kinds[Kind.REQUEST] + run.kinds[Kind.IDENTIFY] < len(run.events):
            shown, rewarded = self.joiner.join(run, step)
            self.decider.owe(rewarded)
        if run.kinds[Kind.REQUEST]:
            self.decider.accept(run)
        run.finish(step.outputs)
        self.quality.note_run(run, letters[before:])
        if len(shown):
            self.quality.note_impressions(run, shown, self.beliefs.paused_on is not None)
            audit = self.allocations.audit
            review_impressions(run, shown, self.policies, self.regret, audit, step.now)
        self._visits.catch_up()
        self.new_events += len(events)

    def serve_queued(self, step: Step) -> bool:
        """Serves the queued requests before a command applies. Returns whether it served all."""
        if self.decider.busy:
            self._early_budget = self.decider.decide(self._early_budget, step)
        return not self.decider.busy

    def apply_command(self, command: Mapping[str, Any], arrival: int, step: Step) -> None:
        """Takes an `arms` event, or a control event but for `delete`. Raises `Refusal`."""
        if command["kind"] == Kind.ARMS:
            add, retire = command.get("add") or [], command.get("retire") or []
            self.catalogue.check(add, retire, len(self.segments))
            given = command.get("features")
            features = checked_features(self.settings, self.catalogue, add, given, self.model)
            self._change_arms(add, retire, command.get("prior"), features, arrival)
        elif command["action"] == "reset":
            self._reset("the experiment was reset", step)
        else:
            arm = command.get("arm")
            if arm is not None and not self.catalogue.is_active[self.catalogue.slot(arm)]:
                raise Refusal(Reason.INVALID, f"cannot pause on arm {arm!r}, which is retired")
            self.beliefs.paused_on = arm
            self._note_rules()

    def advance(self, watermark: int, step: Step) -> bool:
        """Does what is due once the input has been read this far. Returns whether anything was."""
        if len(self.deferred):
            return False
        self.watermark = watermark
        letters, before = step.outputs.dead_letters, len(step.outputs.dead_letters)
        due = self.joiner.advance(watermark, step)
        due |= self.ageing.advance(watermark)
        self.quality.note_expired(letters[before:], self.joiner.rewards)
        due |= self.seen.expire(watermark)
        due |= self.setup.commands.expire(watermark)
        return self._forget_arms(step) or due

    def resume_at(self, watermark: int) -> None:
        """Sets the watermark of a new or loaded experiment, and does nothing that is due."""
        self.watermark = watermark
        self.ageing.advance(watermark)

    def decide(self, budget: int, step: Step) -> None:
        if self.setup.origin != "dormant":
            self.decider.decide(budget, step)
        self._visits.catch_up()
        self.new_events, self._early_budget = 0, _BUDGET_FOR_COMMANDS

    def publish(self, step: Step) -> bool:
        """Returns whether every allocation is up to date."""
        if self.setup.origin == "dormant":
            return True
        return self.allocations.publish(self.settings.allocation_interval, step.now, step.outputs)

    def save(self, journal: Journal) -> None:
        self.setup.save(journal)
        joining = self.store.head | self.joiner.head | self.counts.head
        head = {
            "joiner": joining | {"delays": self.delays.head},
            "decider": self.decider.head,
            "ids": self.seen.head,
            "regret": (self.regret.expected, self.regret.true),
            **self.quality.head,
            "forgotten_pulls": self.forgotten_pulls,
            "paused_on": self.beliefs.paused_on,
            "allocation": self.allocations.version,
        }
        if len(self.deferred):
            head["watermark"] = self.watermark
        journal.put("head", orjson.dumps(head))
        for part in (self.catalogue, self.segments, self.seen, self.deferred, self.store):
            part.save(journal)
        for learned in (self.counts, self.delays, self.decider, self.model, self.quality):
            learned.save(journal)

    def _reset(self, why: str, step: Step) -> None:
        self.joiner.expire_held(math.inf, why, step)
        self.allocations.withdraw(step.now, step.outputs, first=1)
        kept = {"paused_on": self.beliefs.paused_on, "allocation": self.allocations.version}
        self._assemble({}, kept)
        self.setup.start_afresh()

    def _assemble(self, cells: Mapping[str, bytes], head: Mapping[str, Any]) -> None:
        """Builds all that a reset starts afresh."""
        self.segments = Segments(cells)
        self.model = model_class(self.settings)(self.settings, cells)
        self._assemble_joining(cells, head.get("joiner", {}))
        self._assemble_deciding(cells, head)
        self.quality = DataQuality(cells, head, self.store, self.catalogue, self.counts.periods)
        self.forgotten_pulls: int = head.get("forgotten_pulls", 0)
        self._configure_parts(0)
        self._describe_arms()
        self.resume_at(head.get("watermark", self.watermark))
        self._seed()

    def _assemble_joining(self, cells: Mapping[str, bytes], head: Mapping[str, Any]) -> None:
        settings, catalogue, model = self.settings, self.catalogue, self.model
        self.store = store = Store(cells, head, model.columns, self._token)
        self.counts = counts = Counts(settings, cells, head, store.counted, model)
        self.delays = Delays(cells, head.get("delays", ()), store.decisions)
        self.ageing = Ageing(store.decisions, counts, self.delays)
        self.weights = PullWeights(counts, self.ageing)
        self._imputation = Imputation(store.decisions, self.ageing, self.weights)
        self._visits = Visits(store.decisions, counts.groups)
        self.admission = Admission(catalogue, self.segments, self.seen, counts, model)
        self.joiner = Joiner(
            self.name,
            settings,
            head,
            store=store,
            catalogue=catalogue,
            gate=self.admission,
            observer=counts,
            delays=self.delays,
            rng=self._rng,
        )

    def _assemble_deciding(self, cells: Mapping[str, bytes], head: Mapping[str, Any]) -> None:
        name, catalogue, segments, model = self.name, self.catalogue, self.segments, self.model
        paused_on, own = head.get("paused_on"), self.store.own
        self.beliefs = Beliefs(catalogue, self.counts, self.weights, model, self._impute, paused_on)
        self.policies = policies = PolicyCache(self.beliefs, self._budget)
        self.regret = regret = Regret(*head.get("regret", ()))
        count = self.joiner.add_decisions
        issuer = Issuer(name, catalogue, segments, model, policies, regret, own, count, self._rng)
        self.decider = Decider(
            cells,
            head.get("decider", {}),
            catalogue=catalogue,
            segments=segments,
            store=own,
            claims=self.counts.claims,
            seen=self.seen,
            admit=self.admission.admit_pulls,
            issue=issuer.issue,
        )
        version = head.get("allocation", 0)
        self.allocations = Allocations(name, catalogue, segments, policies, version)

    def _configure_parts(self, now: int) -> None:
        for part in (self.model, self.seen, self.store, self.delays, self.ageing, self.weights):
            part.configure(self.settings)
        for user in (self.admission, self.joiner, self.beliefs, self.decider, self._visits):
            user.configure(self.settings)
        self.quality.configure(self.settings)
        self._grow()
        self.counts.configure(self.settings, now)

    def _grow(self) -> None:
        self.counts.grow(len(self.segments), len(self.catalogue))
        self.counts.touch()

    def _impute(self) -> None:
        for store, rows in self._imputation.sweep(len(self.catalogue)):
            self.joiner.impute(store, rows)

    def _token(self) -> str:
        return xxh3_64_hexdigest(self._entropy, next(self._tokens))

    def _seed(self) -> None:
        """A seed is mixed with the state, so that a restart does not replay its first draws."""
        seed = self._token() if self.settings.seed is None else self.settings.seed
        pulls = self.counts.observed["pulls"].sum()
        mixed = xxh3_128_intdigest(f"{seed} {self.name} {self.joiner.rewards} {pulls}".encode())
        self._rng.bit_generator.state = np.random.PCG64(mixed).state

    def _arms_diff(self, settings: ExperimentSettings) -> tuple[list[str], set[str]]:
        before = set(self.settings.arms)
        retire = before.intersection(self.catalogue.slots).difference(settings.arms)
        return [arm for arm in settings.arms if arm not in before], retire

    def _change_arms(
        self,
        add: Sequence[str],
        retire: Iterable[str],
        prior: Prior | Literal["fitted"] | None,
        features: Features,
        now: int,
    ) -> None:
        catalogue = self.catalogue
        if catalogue.slots:  # The first arms are not new to anything.
            prior = prior or self.settings.new_arm_prior
        if prior == "fitted":
            is_new = any(name not in catalogue.slots for name in add)
            prior = self.model.fit_prior(self.weights.exposure()) if is_new else None
        catalogue.change(add, retire, prior, now)
        catalogue.describe(features)
        paused_on = self.beliefs.paused_on
        if paused_on is not None and not catalogue.is_active[catalogue.slots[paused_on]]:
            self.beliefs.paused_on = None
        self._note_rules()
        self.decider.note_arms()

    def _note_rules(self) -> None:
        self._grow()
        self._describe_arms()
        self.policies.discard()

    def _describe_arms(self) -> None:
        if self.settings.traits.reads_contexts:
            catalogue = self.catalogue
            self.model.describe_arms(catalogue.slots, catalogue.features(range(len(catalogue))))

    def _forget_arms(self, step: Step) -> bool:
        """An arm that a remembered decision still names is kept, and looked at again later."""
        watermark = self.watermark
        if watermark < self._next_forgetting:
            return False
        if not (due := self.catalogue.retired_before(watermark - self.settings.forget_retired)):
            return False
        self._next_forgetting = watermark + self.settings.forget_retired // 32
        self.joiner.windows.advance(watermark, step.outputs, thorough=True)
        is_used = self.store.arms_in_use()
        slots = [slot for slot in due if not is_used[slot]]
        self.forgotten_pulls += int(self.counts.observed["pulls"][:, slots].sum())
        for part in (self.counts, self.model, self.allocations.audit, self.quality.late):
            part.clear_arms(slots)
        self.catalogue.forget(slots)
        self._note_rules()
        return True
