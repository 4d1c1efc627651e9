"""What an experiment's input amounts to: a row for each pull, and each outcome that has none."""

import math
from collections import defaultdict
from typing import NamedTuple


class Trial(NamedTuple):
    segment: str | None
    arm: str
    position: int
    time: int | None
    """None if its event gives none. The agent then takes the arrival, or a later watermark."""
    pulls: int
    trials: int
    """0 for a pull whose outcome is unknown, and more than 1 for totals."""
    least: int
    most: int
    """Successes. The coin of a fractional reward may fall either way."""
    reward: float | None
    """None if no reward has come, and for totals."""


def trials_of(history, name):
    settings = history.rules.settings[name]
    is_value, is_implicit = settings.get("model") == "value", settings.get("feedback") == "implicit"

    def trial(fields, pulls, rewards):
        """Several rewards are copies of one, unless the largest counts."""
        reward = max(rewards, default=None)
        chance = (reward or 0) > 0 if is_value else reward or 0
        outcome = int(bool(rewards) or is_implicit), math.floor(chance), math.ceil(chance)
        return Trial(*_place(fields), pulls, *outcome, reward)

    by_id = defaultdict(list)
    for event in history.applied[name, "reward"]:
        fields = event.fields
        if "decision_id" in fields:
            by_id[fields["decision_id"]].append(fields)
        elif "trials" in fields:
            yield Trial(*_place(fields), 0, fields["trials"], *[fields["successes"]] * 2, None)
        elif "unit" not in fields:
            yield trial(fields, 0, [fields["reward"]])
    for (experiment, decision_id), pull in history.rules.pulls.items():
        if experiment == name:
            yield trial(pull, 1, [each["reward"] for each in by_id.pop(decision_id, ())])
    for unmatched in by_id.values():
        yield trial(unmatched[0], 0, [each["reward"] for each in unmatched])
    for view, rewards in _joined_by_unit(history, name):
        yield trial(view, 1, rewards)


def _place(fields):
    return fields.get("segment"), fields["arm"], fields.get("position", 0), fields.get("timestamp")


def _joined_by_unit(history, name):
    """Each unit's first view of each arm, with its rewards. All lie within one window."""
    events = history.applied[name, "impression"] + history.applied[name, "reward"]
    by_unit = (event.fields for event in events if "unit" in event.fields)
    views, latest = {}, {}
    for fields in sorted(by_unit, key=lambda each: each["timestamp"]):
        if "reward" not in fields:
            latest[fields["unit"]] = views.setdefault((fields["unit"], fields["arm"]), (fields, []))
        elif fields["unit"] in latest:
            latest[fields["unit"]][1].append(fields["reward"])
    return views.values()
