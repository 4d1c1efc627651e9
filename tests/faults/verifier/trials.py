"""What an experiment's input amounts to: a row for each pull, and each outcome that has none."""

import math
from collections import defaultdict
from typing import NamedTuple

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


def trials_of(history, name):
    settings = history.rules.settings[name]
    is_value, is_implicit = settings.get("model") == "value", settings.get("feedback") == "implicit"
    combine = _COMBINE[settings.get("combine", "first")]

    def trial(fields, pulls, rewards):
        ordered = sorted(rewards, key=lambda each: each.get("timestamp", 0))
        reward = combine([each["reward"] for each in ordered]) if rewards else None
        chance = (reward or 0) > 0 if is_value else reward or 0
        outcome = int(bool(rewards) or is_implicit), math.floor(chance), math.ceil(chance)
        return Trial(*_place(fields), pulls, *outcome, reward)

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
        if experiment == name and pull.get("request_id") in units and pull.get("position", 1) == 1:
            views.append(pull | {"unit": units[pull["request_id"]]})
        elif experiment == name:
            yield trial(pull, 1, by_id.pop(decision_id, ()))
    for unmatched in by_id.values():
        yield trial(unmatched[0], 0, unmatched)
    rewards = [each.fields for each in history.applied[name, "reward"] if "unit" in each.fields]
    for view, earned in _joined_by_unit(views + rewards, settings.get("trial") == "unit"):
        yield trial(view, 1, earned)


def _place(fields):
    return fields.get("segment"), fields["arm"], fields.get("position", 0), fields.get("timestamp")


def _joined_by_unit(events, is_trial_per_unit):
    """Each view that is a trial, with its rewards. One unit's events lie within one window."""
    views, latest, early = {}, {}, defaultdict(list)
    for fields in sorted(events, key=lambda each: each["timestamp"]):
        unit, time = fields["unit"], fields["timestamp"]
        if "reward" not in fields:
            earned = [each for each in early.pop(unit, ()) if time - each["timestamp"] <= _SKEW]
            key = unit, None if is_trial_per_unit else time
            latest[unit] = views.setdefault(key, (fields, earned))
        else:
            (latest[unit][1] if unit in latest else early[unit]).append(fields)
    return views.values()
