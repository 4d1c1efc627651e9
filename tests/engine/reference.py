"""The joining rules, one event at a time, as plainly as they can be put.

It covers one experiment that forgets nothing and meets no limit. Rewards are whole numbers in the
range [0, 1] or refunds, so no coin is flipped. An outcome that names no decision names no segment.
"""

from collections import Counter
from dataclasses import dataclass, field
from itertools import count

SKEW = 5 * 60_000


@dataclass(eq=False)
class Decision:
    arm: str
    segment: str | None
    unit: str | None
    position: int
    stamp: int
    arrival: int
    is_stamped: bool
    is_shown: bool
    """False for a placeholder, which holds rewards that came before their impression."""
    is_open: bool = True
    trial: "Decision | None" = None
    """The decision that started its trial, if that is another."""
    rewards: list = field(default_factory=list)
    lacked_reward: bool = False
    """As of the last event."""

    @property
    def is_pull(self):
        return self.is_shown and self.trial is None

    @property
    def lacks_reward(self):
        return self.is_pull and not self.rewards

    @property
    def place(self):
        return self.segment, self.arm


@dataclass(eq=False)
class Reward:
    amount: float
    stamp: int
    combine: str
    """The setting at the time when it was taken in."""
    arm: str | None = None
    decision: Decision | None = None
    """The one that it names."""
    closes_at: float = float("inf")
    """If it has no decision by then, it is unattributed for good."""
    is_credited: bool = False
    number: int = field(default_factory=count().__next__)
    """It rises in the order of arrival."""

    @property
    def is_refund(self):
        """One that has to find the order that it takes back."""
        return self.amount < 0 and self.combine == "sum" and not self.decision


def combined(rewards):
    amount, stamp = rewards[0].amount, rewards[0].stamp
    for each in rewards[1:]:
        if each.combine == "sum":
            amount += each.amount
        elif each.amount > amount if each.combine == "max" else each.stamp < stamp:
            amount = each.amount
        stamp = min(stamp, each.stamp)
    return amount, stamp


def _pay_refunds(refunds, trials, decisions):
    """`trials` has the trial of each of a unit's other rewards, and gains those of the refunds."""

    def turn(reward):
        return reward.stamp, -reward.amount, reward.is_refund, reward.arm or "~"

    left, earned = Counter(), set()
    for reward in sorted([*trials, *refunds], key=turn):
        if reward.amount > 0:
            earned.add(trials[reward])
        elif reward.is_refund and earned:
            found = [each for each in decisions if each in earned]
            found = [each for each in found if each.arm == reward.arm] or found
            found = [each for each in found if left[each] >= -reward.amount] or found
            trials[reward] = ([each for each in found if left[each] > 0] or found)[-1]
        left[trials.get(reward)] += reward.amount


class Reference:
    def __init__(self, arms, window, feedback, combine, trial="decision"):
        self.arms, self.window, self.combine, self.trial = arms, window, combine, trial
        self.implicit = feedback == "implicit"
        self.decisions, self.held, self.seen = {}, [], set()
        """The decisions by id, in their order of arrival."""
        self.of_units = {}
        """Each unit's rewards, whether they name the unit or one of its decisions."""
        self.linked = {}
        """For each unit that has a link, all the ids of its person."""
        self.unattributed_for_good = 0
        self.by_arm = Counter()
        """The successes and failures that name no decision, by (arm, succeeded)."""
        self.claimed, self.silent = Counter(), Counter()
        """By (segment, arm): open decisions that outcomes have claimed, and counted silence."""
        self.refused = Counter()

    def apply(self, event, now):
        event = {"stamp": event.get("timestamp", now), "arrival": now} | event
        if self._key(event) in self.seen:
            return
        if not self._is_in_range(event):
            self.refused["invalid"] += 1
        elif "arm" in event and event["arm"] not in self.arms:
            self.refused["unknown_arm"] += 1
        else:
            self._link(event)
            self._take(event)
        self._update_silence()

    def advance(self, now):
        expired = [each for each in self.held if each["arrival"] < now - self.window]
        self.held = self.held[len(expired) :]
        for reward in expired:
            self._reward_by_id(reward, last_chance=True)
        for decision in self.decisions.values():
            if decision.is_open and decision.arrival < now - self.window:
                self._close(decision)
        for rewards in self.of_units.values():
            for each in [each for each in rewards if not each.is_credited and each.closes_at < now]:
                rewards.remove(each)
                self.unattributed_for_good += 1

    def counts(self, segment=None):
        """Each arm's pulls, successes and failures. None is the whole experiment."""
        counts = {arm: [0, 0, 0] for arm in self.arms}
        for decision in self.decisions.values():
            if segment in (None, decision.segment):
                counts[decision.arm][0] += decision.is_pull
                if decision.rewards:
                    counts[decision.arm][1 if combined(decision.rewards)[0] >= 1 else 2] += 1
        for (where, arm), silent in self.silent.items():
            counts[arm][2] += silent * (segment in (None, where))
        for (arm, succeeded), number in self.by_arm.items():
            counts[arm][1 if succeeded else 2] += number * (segment is None)
        return {arm: tuple(each) for arm, each in counts.items()}

    def pending(self):
        return self._waiting().total() - self.claimed.total()

    def unattributed(self):
        rewards = (each for rewards in self.of_units.values() for each in rewards)
        return self.unattributed_for_good + sum(not each.is_credited for each in rewards)

    def _link(self, event):
        if "previous_unit" in event:
            ids = self._ids_of(event["unit"]) | self._ids_of(event["previous_unit"])
            self.linked |= dict.fromkeys(ids, ids)
            self._attribute(event["unit"])
            self._update_silence()

    def _ids_of(self, unit):
        return self.linked.get(unit, {unit})

    def _take(self, event):
        if event.get("type") == "identify":
            self._use_up_id(event)
        elif event.get("type") == "impression":
            self._show(event)
        elif "decision_id" in event:
            self._reward_by_id(event)
        elif "unit" in event and ("arm" not in event or self._expects_units()):
            self._reward_by_unit(event)
        else:
            self._count_by_arm(event)

    def _key(self, event):
        """None if the event has no id."""
        return event.get("event_id") and (
            event["event_id"],
            event.get("type"),
            event.get("decision_id"),
        )

    def _use_up_id(self, event):
        self.seen |= {self._key(event)} - {None}

    def _is_in_range(self, event):
        is_refund = self.combine == "sum" and ("decision_id" in event or "unit" in event)
        return event.get("reward", 0) in (0, 1) or (is_refund and event["reward"] < 0)

    def _expects_units(self):
        if not self.decisions:
            return self.implicit
        return any(each.unit for each in self.decisions.values())

    def _show(self, event):
        name = event.get("decision_id") or object()
        earlier = self.decisions.get(name)
        if earlier and earlier.is_shown:
            self.refused["arm_mismatch"] += earlier.arm != event["arm"]
            return
        self._use_up_id(event)
        self.decisions.pop(name, None)
        self.decisions[name] = decision = self._decision(event, is_shown=True)
        decision.is_open = not self.implicit or event["stamp"] >= event["arrival"] - self.window
        self._attribute(decision.unit)
        if earlier:
            amount, stamp = combined(earlier.rewards)
            if reason := self._why_not(decision, earlier.arm, stamp):
                self.refused[reason] += 1
            else:
                self._credit(decision, amount, stamp)
        released = [each for each in self.held if each["decision_id"] == name]
        self.held = [each for each in self.held if each["decision_id"] != name]
        for reward in released:
            self._reward_by_id(reward)

    def _decision(self, event, is_shown):
        whose = event["arm"], event.get("segment"), event.get("unit") if is_shown else None
        when = event["stamp"], event["arrival"], "timestamp" in event
        return Decision(*whose, event.get("position", 0), *when, is_shown)

    def _reward_by_id(self, event, last_chance=False):
        if self._key(event) in self.seen:
            return
        name, arm = event["decision_id"], event.get("arm")
        if name not in self.decisions and arm and not self.implicit:
            self.decisions[name] = self._decision(event, is_shown=False)
        decision = self.decisions.get(name)
        if not last_chance and (not decision or (not decision.is_shown and arm != decision.arm)):
            self.held.append(event)
        elif reason := self._why_not(decision, arm, event["stamp"]) if decision else "unjoined":
            self.refused[reason] += 1
        else:
            self._use_up_id(event)
            self._credit(decision, event["reward"], event["stamp"])

    def _why_not(self, decision, arm, stamp):
        if arm not in (None, decision.arm):
            return "arm_mismatch"
        if self.implicit and stamp > decision.stamp + self.window:
            return "late"
        allowance = SKEW if decision.is_stamped else max(SKEW, self.window)
        return "early" if decision.is_shown and stamp < decision.stamp - allowance else None

    def _credit(self, decision, amount, stamp):
        reward = Reward(amount, stamp, self.combine, decision=decision)
        if decision.unit:
            self.of_units.setdefault(decision.unit, []).append(reward)
            self._attribute(decision.unit)
        else:
            decision.rewards.append(reward)

    def _reward_by_unit(self, event):
        self._use_up_id(event)
        reward = Reward(event["reward"], event["stamp"], self.combine, event.get("arm"))
        reward.closes_at = event["arrival"] + self.window
        self.of_units.setdefault(event["unit"], []).append(reward)
        self._attribute(event["unit"])

    def _attribute(self, unit):
        """Works out the unit's trials, and the rewards of each, from the start."""
        ids = self._ids_of(unit)
        decisions = [each for each in self.decisions.values() if unit and each.unit in ids]
        decisions.sort(key=lambda each: (each.stamp, -each.position, each.arm))
        starts = {}
        for each in decisions:
            position = max(each.position, 1)
            start = starts.get(position) if self.trial == "unit" else None
            each.trial = start if start and each.stamp - start.stamp <= self.window else None
            starts[position], each.rewards = each.trial or each, []
        rewards, trials = [each for name in ids for each in self.of_units.get(name, [])], {}
        rewards.sort(key=lambda each: each.number)
        for reward in rewards:
            if not reward.is_refund and (decision := self._decision_for(reward, decisions)):
                trials[reward] = decision.trial or decision
        _pay_refunds([each for each in rewards if each.is_refund], trials, decisions)
        for reward in filter(trials.get, rewards):
            trials[reward].rewards.append(reward)
            reward.is_credited = True

    def _decision_for(self, reward, decisions):
        fitting = [each for each in decisions if reward.arm in (None, each.arm)]
        earlier = [each for each in fitting if 0 <= reward.stamp - each.stamp <= self.window]
        later = [each for each in fitting if 0 < each.stamp - reward.stamp <= SKEW]
        found = earlier or [each for each in later if each.stamp == later[0].stamp]
        return reward.decision or (found and found[-1])

    def _count_by_arm(self, event):
        self._use_up_id(event)
        place, trials = (None, event["arm"]), event.get("trials", 1)
        successes = max(event.get("successes", event.get("reward")), 0)
        self.by_arm.update({(place[1], True): successes, (place[1], False): trials - successes})
        claimed = min(trials, self._waiting()[place] - self.claimed[place])
        self.claimed[place] += claimed
        self.silent[place] -= min(trials - claimed, self.silent[place])

    def _update_silence(self):
        """A closed decision is silent while it lacks a reward, unless totals have reported it."""
        for each in self.decisions.values():
            if self.implicit and not each.is_open:
                self.silent[each.place] += each.lacks_reward - each.lacked_reward
            each.lacked_reward = each.lacks_reward
        self.silent = +self.silent
        self.claimed &= self._waiting()

    def _waiting(self):
        decisions = self.decisions.values()
        return Counter(each.place for each in decisions if each.is_open and each.lacks_reward)

    def _close(self, decision):
        decision.is_open = False
        if decision.lacks_reward and self.claimed[decision.place]:
            self.claimed[decision.place] -= 1
        elif decision.lacks_reward:
            self.silent[decision.place] += self.implicit
