"""What an experiment's input amounts to: a row for each pull, and each outcome that has none."""

import math
from collections import defaultdict
from typing import NamedTuple

from tests.faults.verifier.inputs import milliseconds

_COMBINE = {"first": lambda rewards: rewards[0], "max": max, "sum": sum}
"""Each takes a pull's rewards in order of time."""
_SKEW = 5 * 60_000


class Trial(NamedTuple):
    segment: str | None
    arm: str
    position: int
    time: int | None
    """None if its event gives none. The agent then takes the arrival, or a later watermark."""
    pulls: int
    trials: int
    """0 for a pull whose outcome is unknown, more than 1 for totals, and negative for silence
    that an outcome by arm has replaced."""
    least: int
    most: int
    """Successes. The coin of a fractional reward may fall either way."""
    reward: float | None
    """None if no reward has come, and for totals."""
    has_unit: bool = False
    missed_reward: bool = False
    """Its unit's one reward came after its window."""


def trials_of(history, name):
    settings = history.rules.settings[name]
    is_value, is_implicit = settings.get("model") == "value", settings.get("feedback") == "implicit"
    combine = _COMBINE[settings.get("combine", "first")]

    def trial(fields, pulls, rewards):
        ordered = sorted(rewards, key=lambda each: each.get("timestamp", 0))
        reward = combine([each["reward"] for each in ordered]) if rewards else None
        chance = (reward or 0) > 0 if is_value else reward or 0
        outcome = int(bool(rewards) or is_implicit), math.floor(chance), math.ceil(chance)
        return Trial(*_place(fields), pulls, *outcome, reward, "unit" in fields)

    by_id = defaultdict(list)
    for event in history.applied[name, "reward"]:
        fields = event.fields
        if "decision_id" in fields:
            by_id[fields["decision_id"]].append(fields)
        elif "unit" not in fields:
            count = fields.get("trials", 1)
            if "trials" in fields:
                yield Trial(*_place(fields), 0, count, *[fields["successes"]] * 2, None)
            else:
                yield trial(fields, 0, [fields])
            if is_implicit:  # The traffic sends these only for decisions that it has seen.
                yield Trial(*_place(fields)[:3], None, 0, -count, 0, 0, None)
    views = [each.fields for each in history.applied[name, "impression"] if "unit" in each.fields]
    requests = (each.fields for each in history.applied[name, "request"])
    units = {each["request_id"]: each["unit"] for each in requests if "unit" in each}
    for (experiment, decision_id), pull in history.rules.pulls.items():
        if experiment != name:
            continue
        unit = {"unit": units[pull["request_id"]]} if pull.get("request_id") in units else {}
        if unit and pull.get("position", 1) == 1:
            views.append(pull | unit)
        else:
            yield trial(pull | unit, 1, by_id.pop(decision_id, ()))
    for unmatched in by_id.values():
        yield trial(unmatched[0], 0, unmatched)
    rewards = [each.fields for each in history.applied[name, "reward"] if "unit" in each.fields]
    persons, events = persons_of(history, name), defaultdict(list)
    for fields in sorted(views + rewards, key=lambda each: each["timestamp"]):
        events[persons.get(fields["unit"], fields["unit"])].append(fields)
    for own in events.values():
        for view, earned in _joined(own, settings.get("trial") == "unit"):
            is_late = is_implicit and _came_late(view, earned, settings)
            missed = is_late and earned[0]["reward"] > 0
            yield trial(view, 1, [] if is_late else earned)._replace(missed_reward=missed)


def _came_late(view, rewards, settings):
    """The traffic sends such a reward only as its unit's only one."""
    window = milliseconds(settings["window"])
    return len(rewards) == 1 and rewards[0]["timestamp"] > view["timestamp"] + window


def persons_of(history, name):
    """For each unit that is linked, all the ids of its person."""
    persons = {}
    for kind in ("identify", "impression", "reward", "request"):
        for fields in (each.fields for each in history.applied[name, kind]):
            if "previous_unit" in fields:
                pair = fields["unit"], fields["previous_unit"]
                ids = frozenset().union(*(persons.get(unit, {unit}) for unit in pair))
                persons |= dict.fromkeys(ids, ids)
    return {unit: ids for unit, ids in persons.items() if len(ids) > 1}


def _place(fields):
    return fields.get("segment"), fields["arm"], fields.get("position", 0), fields.get("timestamp")


def _joined(events, is_one_trial):
    """Each of one person's views that is a trial, with its rewards.

    The events are in order of time, and the window is not looked at. Any order is enough to pay a
    refund.
    """
    views = [each for each in events if "reward" not in each]
    trials, earning = [(view, []) for view in (views[:1] if is_one_trial else views)], []
    for paid in (each for each in events if each.get("reward", -1) >= 0 and views):
        before = sum(view["timestamp"] <= paid["timestamp"] for view, _ in trials)
        if paid["timestamp"] >= views[0]["timestamp"] - _SKEW:
            (earned := trials[max(before - 1, 0)][1]).append(paid)
            earning += [(paid["timestamp"], earned)] * (paid["reward"] > 0)
    for refund in (each for each in events if each.get("reward", 0) < 0):
        if before := [earned for time, earned in earning if time <= refund["timestamp"]]:
            before[-1].append(refund)
    return trials
