"""One experiment: its parts, and changes to its arms and settings."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import orjson
from xxhash import xxh3_64_hexdigest, xxh3_128_intdigest

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.batch import UNSTAMPED, EventBatch, Kind
from thompson_agent.core.events import Prior
from thompson_agent.core.grouping import groups
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.engine.arm_features import Features, checked_features, edited_features
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.decide.allocations import Allocations
from thompson_agent.engine.decide.beliefs import Beliefs
from thompson_agent.engine.decide.cache import PolicyCache, RefreshBudget
from thompson_agent.engine.decide.decider import Decider
from thompson_agent.engine.decide.regret import Regret
from thompson_agent.engine.join.joiner import Joined, Joiner
from thompson_agent.engine.join.windows import arms_in_use
from thompson_agent.engine.queue import EventQueue
from thompson_agent.engine.repeats import SeenIds
from thompson_agent.engine.run import Step, Times
from thompson_agent.engine.setup import Origin, Setup
from thompson_agent.engine.troubles import Troubles
from thompson_agent.models import model_class
from thompson_agent.snapshots.cells import Journal

_BUDGET_FOR_ORDERS = 50_000
"""Decisions that one step makes early, so that an order need not wait for a later one."""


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
        self.seen.configure(self.settings.repeat_window, self.settings.max_ids)
        self.deferred = EventQueue("deferred", cells)
        """An order that waits for the requests before it, and the events that have followed it."""
        self.watermark = 0
        """How far its own events have been applied. It stands still while some are deferred."""
        self._assemble(cells, head)
        self.new_events = 0
        """Events since the last call of `decide`."""
        self._next_forgetting = 0
        self._early_budget = _BUDGET_FOR_ORDERS

    @property
    def settings(self) -> ExperimentSettings:
        return self.setup.settings

    @property
    def busy(self) -> bool:
        return self.decider.busy or len(self.deferred) > 0

    def check(self, settings: ExperimentSettings) -> None:
        """Refuses settings that would take the experiment past a limit, or misread its counts."""
        if settings.model != self.settings.model and self._has_counts():
            raise Refusal(
                Reason.INVALID,
                f"its counts were learned with model = {self.settings.model!r}, and mean nothing "
                f"to {settings.model!r}; give the experiment a new name, or put the model back",
            )
        self.catalogue.check(*self._arms_diff(settings), len(self.joiner.parts.segments))
        self._checked_features(settings, settings.arms, settings.features)

    def configure(self, settings: ExperimentSettings, origin: Origin, step: Step) -> None:
        """Of the arms, only what differs from the last settings is applied."""
        add, retire = self._arms_diff(settings)
        features = edited_features(self.settings, settings)
        is_new_model = settings.model != self.settings.model
        self.setup.change(settings, origin)
        if is_new_model:
            self.decider.refuse_all(Reason.INVALID, "the experiment's model was changed", step)
            self._reset("its model was changed", step)
        self.model.configure(settings)
        self.joiner.configure(settings, step.now)
        self.seen.configure(settings.repeat_window, settings.max_ids)
        self._change_arms(add, retire, None, features, step.now)
        self._seed()
        if origin == "dormant":
            self.end("it has left the config", step)

    def end(self, why: str, step: Step) -> None:
        """Gives up all that waits, and withdraws the allocations."""
        why = f"the experiment has stopped: {why}"
        self.joiner.expire_held(math.inf, why, step)
        self.decider.refuse_all(Reason.UNKNOWN_EXPERIMENT, why, step)
        self.allocations.withdraw(step.now, step.outputs)

    def arrivals(self, events: EventBatch, now: int) -> Times:
        """Each event's record timestamp, held between the watermark and now."""
        arrivals = np.minimum(np.maximum(events.arrival, self.watermark), now)
        return np.where(events.arrival == UNSTAMPED, now, arrivals)

    def apply(self, events: EventBatch, step: Step) -> None:
        """Takes impressions, rewards and requests."""
        letters, before = step.outputs.dead_letters, len(step.outputs.dead_letters)
        joined = self.joiner.apply(events, self.arrivals(events, step.now), step)
        if joined.run.kinds[Kind.REQUEST]:
            self.decider.accept(joined.run)
        joined.run.finish(step.outputs)
        self.troubles.note_run(joined, letters[before:])
        self.decider.owe(joined.rewarded)
        if len(joined.shown):
            self._judge_impressions(joined, step.now)
        self.new_events += len(events)

    def answer_waiting(self, step: Step) -> bool:
        """Answers what has come, before an order changes the answer. Returns whether it did all."""
        if self.decider.busy:
            self._early_budget = self.decider.decide(self._early_budget, step)
        return not self.decider.busy

    def obey(self, order: Mapping[str, Any], arrival: int, step: Step) -> None:
        """Takes an `arms` event, or a control event but for `delete`. Raises `Refusal`."""
        if order["kind"] == Kind.ARMS:
            add, retire = order.get("add") or [], order.get("retire") or []
            self.catalogue.check(add, retire, len(self.joiner.parts.segments))
            features = self._checked_features(self.settings, add, order.get("features"))
            self._change_arms(add, retire, order.get("prior"), features, arrival)
        elif order["action"] == "reset":
            self._reset("the experiment was reset", step)
        else:
            arm = order.get("arm")
            if arm is not None and not self.catalogue.is_active[self.catalogue.slot(arm)]:
                raise Refusal(Reason.INVALID, f"cannot pause on arm {arm!r}, which is retired")
            self.beliefs.pause(arm)
            self._note_rules()

    def advance(self, watermark: int, step: Step) -> bool:
        """Does what is due once the input has been read this far. Returns whether anything was."""
        if len(self.deferred):
            return False
        self.watermark = watermark
        letters, before = step.outputs.dead_letters, len(step.outputs.dead_letters)
        due = self.joiner.advance(watermark, step)
        self.troubles.note_refusals(letters[before:])
        due |= self.seen.expire(watermark)
        due |= self.setup.orders.expire(watermark)
        return self._forget_arms(step) or due

    def resume_at(self, watermark: int) -> None:
        """Sets the watermark of a new or loaded experiment, and does nothing that is due."""
        self.watermark = watermark
        self.joiner.weights.advance(self.joiner.parts, watermark)

    def decide(self, budget: int, step: Step) -> None:
        if self.setup.origin != "dormant":
            self.decider.decide(budget, step)
        self.new_events, self._early_budget = 0, _BUDGET_FOR_ORDERS

    def publish(self, step: Step) -> bool:
        """Returns whether every allocation is up to date."""
        if self.setup.origin == "dormant":
            return True
        return self.allocations.publish(self.settings.allocation_interval, step.now, step.outputs)

    def save(self, journal: Journal) -> None:
        self.setup.save(journal)
        head = {
            "joiner": self.joiner.marks,
            "decider": self.decider.marks,
            "ids": self.seen.marks,
            "regret": self.regret.head,
            **self.troubles.marks,
            "forgotten_pulls": self.forgotten_pulls,
            "paused_on": self.beliefs.paused_on,
            "allocation": self.allocations.version,
        }
        if len(self.deferred):
            head["watermark"] = self.watermark
        journal.put("head", orjson.dumps(head))
        for part in (
            self.catalogue,
            self.seen,
            self.deferred,
            self.joiner,
            self.decider,
            self.model,
            self.troubles,
        ):
            part.save(journal)

    def _has_counts(self) -> bool:
        counts = self.joiner.parts.outcomes.counts
        return any(counts[name].any() for name in ("pulls", "successes", "failures"))

    def _reset(self, why: str, step: Step) -> None:
        self.joiner.expire_held(math.inf, why, step)
        self.allocations.withdraw(step.now, step.outputs, first=1)
        kept = {"paused_on": self.beliefs.paused_on, "allocation": self.allocations.version}
        self._assemble({}, kept)
        self.setup.start_afresh()

    def _assemble(self, cells: Mapping[str, bytes], head: Mapping[str, Any]) -> None:
        """Builds all that a reset starts afresh."""
        name, settings, catalogue, seen = self.name, self.settings, self.catalogue, self.seen
        self.model = model = model_class(settings)(settings, cells)
        self.joiner = joiner = Joiner(
            name,
            settings,
            cells,
            head.get("joiner", {}),
            catalogue=catalogue,
            seen=seen,
            model=model,
            rng=self._rng,
            token=self._token,
        )
        self.beliefs = beliefs = Beliefs(joiner, model, head.get("paused_on"))
        self._describe_arms()
        self.policies = policies = PolicyCache(beliefs, self._budget)
        self.regret = regret = Regret(head.get("regret", ()))
        marks = head.get("decider", {})
        self.decider = Decider(
            name,
            cells,
            marks,
            joiner=joiner,
            model=model,
            policies=policies,
            regret=regret,
            seen=seen,
        )
        version = head.get("allocation", 0)
        self.allocations = Allocations(name, catalogue, joiner.parts.segments, policies, version)
        self.troubles = Troubles(cells, head)
        self.forgotten_pulls: int = head.get("forgotten_pulls", 0)
        self.resume_at(head.get("watermark", self.watermark))
        self._seed()

    def _token(self) -> str:
        return xxh3_64_hexdigest(self._entropy, next(self._tokens))

    def _seed(self) -> None:
        """A seed is mixed with the state, so that a restart does not replay its first draws."""
        seed = self._token() if self.settings.seed is None else self.settings.seed
        pulls = self.joiner.parts.outcomes.counts["pulls"].sum()
        mixed = xxh3_128_intdigest(f"{seed} {self.name} {self.joiner.rewards} {pulls}".encode())
        self._rng.bit_generator.state = np.random.PCG64(mixed).state

    def _judge_impressions(self, joined: Joined, now: int) -> None:
        """Adds their regret, and sets those that claim to follow an allocation beside it."""
        run, by_segment = joined.run, self.policies.by_segment
        for segment, which in groups(run.segments[joined.shown] * by_segment):
            at = joined.shown[which]
            policy, arms = self.policies.recent(segment, now), joined.arms[at]
            shown = run.events.take(at)
            self.regret.add(*policy.regret_of(shown, arms))
            if not run.events.has("probability"):
                continue
            is_plain = (shown.probability > 0) & ~shown.restricted & ~shown.fallback
            if len(at := at[is_plain & (by_segment | ~shown.is_present("context"))]):
                shown = run.events.take(at)
                self.allocations.audit.note_impressions(
                    segment,
                    joined.arms[at],
                    shown.probability,
                    run.times[at],
                    shown.timestamp != UNSTAMPED,
                )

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
            prior = self.model.fit_prior(self.beliefs.exposure()) if is_new else None
        catalogue.change(add, retire, prior, now)
        catalogue.describe(features)
        paused_on = self.beliefs.paused_on
        if paused_on is not None and not catalogue.is_active[catalogue.slots[paused_on]]:
            self.beliefs.pause(None)
        self._note_rules()
        self.decider.note_arms()

    def _note_rules(self) -> None:
        self.joiner.note_arms()
        self._describe_arms()
        self.policies.discard()

    def _describe_arms(self) -> None:
        if self.settings.traits.reads_contexts:
            catalogue = self.catalogue
            self.model.describe_arms(catalogue.slots, catalogue.features(range(len(catalogue))))

    def _checked_features(
        self, settings: ExperimentSettings, add: Sequence[str], given: Features | str | None
    ) -> Features:
        model = self.model if settings.model == self.settings.model else None
        return checked_features(settings, self.catalogue, add, given, model)

    def _forget_arms(self, step: Step) -> bool:
        """An arm that a remembered decision still names is kept, and looked at again later."""
        watermark, parts = self.watermark, self.joiner.parts
        if watermark < self._next_forgetting:
            return False
        if not (due := self.catalogue.retired_before(watermark - self.settings.forget_retired)):
            return False
        self._next_forgetting = watermark + self.settings.forget_retired // 32
        self.joiner.windows.advance(parts, watermark, step.outputs, thorough=True)
        is_used = arms_in_use(parts)
        slots = [slot for slot in due if not is_used[slot]]
        self.forgotten_pulls += int(parts.outcomes.counts["pulls"][:, slots].sum())
        for part in (parts.outcomes, self.model, self.allocations.audit):
            part.clear_arms(slots)
        self.catalogue.forget(slots)
        self._note_rules()
        return True
