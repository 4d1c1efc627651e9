"""What must hold of each part of an experiment's state once the agents have nothing left to do."""

import json
import math
from collections import Counter, defaultdict

from xxhash import xxh3_128_digest

from tests.faults.verifier.cells import ANSWERED, PLACEHOLDER, REPEAT_VIEW
from tests.faults.verifier.inputs import arms_after, milliseconds
from tests.faults.verifier.trials import persons_of, trials_of

_POWERS = {"count": 0, "roots": 1 / 3, "root_squares": 2 / 3, "total": 1, "squares": 2}
"""The value model keeps the sum of each of these powers of the rewards."""
_PLAIN_SETTINGS = ("model", "decide", "feedback", "trial", "combine", "position_weights", "warm_up")
"""These are stored as the config spells them."""
_REQUEST_SEED, _EVENT_SEED = 1, 2
_GROUPS = 128


class StateChecks:
    """Each check yields what it finds wrong."""

    def __init__(self, history, name, stored, formats):
        """`formats` are those that the state has been in."""
        self._history, self._name, self._stored = history, name, stored
        self._upgraded = 1 in formats
        """Format 1 kept no times or positions."""
        self._lacks_forgotten = len(formats) > 1 and stored.settings["feedback"] == "implicit"
        """Format 2 kept nothing of the units whose decisions it had forgotten."""
        self._settings = history.rules.settings[name]
        self._trials = list(trials_of(history, name))

    def findings(self):
        checks = {
            "wrong settings": self._setup,
            "wrong arms or pause": self._catalogue,
            "miscounted": self._counts,
            "wrong sums in the model": self._model,
            "not learned exactly once": self._regression,
            "wrong periods": self._periods,
            "wrong decisions remembered": self._decisions,
            "wrong rewards of units remembered": self._unit_rewards,
            "wrong earners remembered": self._earners,
            "wrong links": self._links,
            "wrong late rewards": self._late_rewards,
            "wrong sample ratio": self._sample_ratio,
            "wrong sums of units": self._unit_totals,
            "wrong groups of units": self._unit_groups,
            "wrong ids remembered": self._ids,
            "wrong delays": self._delays,
            "wrong refusals": self._refusals,
        }
        for kind, check in checks.items():
            yield from (f"{kind}: {self._name} {finding}" for finding in check())

    def _setup(self):
        for key in _PLAIN_SETTINGS:
            if key in self._settings and (has := self._stored.settings[key]) != self._settings[key]:
                yield f"has {key} = {has}"

    def _catalogue(self):
        orders, arms = self._history.orders(self._name), self._stored.arms().values()
        active = {arm for arm, _, retired, *_ in arms if retired is None}
        has, wants = (active, self._stored.head["paused_on"]), arms_after(self._settings, orders)
        if has != wants:
            yield f"has {has} and not {wants}"
        priors = {arm: o.fields.get("prior") for o in orders for arm in o.fields.get("add", ())}
        for arm, prior, *_ in arms:
            if priors.get(arm) not in (None, prior):
                yield f"has the prior {prior} for {arm}"

    def _counts(self):
        has = _with_trials(self._stored.sums("counts"))
        yield from self._compare(has, lambda t, won: _counted(t, won) | {"pulls": t.pulls})
        # Where a pull may get several rewards, how many of them add something depends on order.
        if "combine" not in self._settings:
            wants = sum(t.reward is not None or t.trials > t.pulls for t in self._trials)
            if (has := self._stored.head["joiner"]["rewards"]) != wants:
                yield f"has counted {has} rewards and not {wants}"

    def _model(self):
        """Each sum is kept twice: as observed, and weighted by the time of its trial."""
        origin = self._stored.head["joiner"]["decay"]["origin"]
        half_life = milliseconds(self._settings.get("half_life", "0s"))
        is_value = self._settings.get("model") == "value"

        def amounts(trial, won):
            plain = _counted(trial, won)
            if is_value:
                powers = {f"gain_{k}": won * (trial.reward or 0) ** p for k, p in _POWERS.items()}
                plain = {"trials": trial.trials} | powers
            weight = 2 ** ((trial.time - origin) / half_life) if half_life else 1
            return plain | {f"weighted_{name}": each * weight for name, each in plain.items()}

        has = self._stored.sums("model-value") if is_value else self._stored.sums("model")
        yield from self._compare(has if is_value else _with_trials(has), amounts)
        counts = self._stored.sums("counts")
        for key, amount in counts.items():
            if key[2] == "successes" and not is_value and has.get(key) != amount:
                yield f"{key} is {has.get(key)}, and {amount} in the counts"

    def _regression(self):
        if self._settings.get("model") == "contextual":
            wants = sum(t.trials for t in self._trials), sum(t.least for t in self._trials)
            if not all(map(math.isclose, has := self._stored.regression(), wants)):
                yield f"has {has} and not {wants}"

    def _periods(self):
        """Each trial is in the period of its time, under its segment, arm and position."""
        is_value = self._settings.get("model") == "value"

        def amounts(trial, won):
            counts = _counted(trial, won) | {"pulls": trial.pulls}
            is_silence = trial.reward is None and (trial.pulls or trial.trials < 0)
            if is_silence and not self._upgraded:
                counts["silent"] = trial.trials
            if is_value and won:
                reward = trial.reward
                counts |= {"earned": reward, "squares": reward**2, "roots": reward ** (1 / 3)}
            return counts

        sums, span_of = self._stored.periods()
        undated = {trial[:2] for trial in self._trials if trial.time is None}

        def place(segment, arm, position, time):
            if self._upgraded:
                return segment, arm
            return segment, arm, position, None if (segment, arm) in undated else span_of(time)

        has = Counter()
        for (time, *where, column), amount in sums.items():
            if not (self._upgraded and column == "silent"):
                has[*place(*where, time), column] += amount
        return self._compare(has, amounts, lambda trial: place(*trial[:4]))

    def _decisions(self):
        arms, segments, has = self._stored.arms(), self._stored.segments(), Counter()

        def key(segment, arm, position, time, reward):
            return (
                (segment, arm, reward) if self._upgraded else (segment, arm, position, time, reward)
            )

        for family, time in (("decisions", "arrival"), ("impressions", "stamp")):
            for row in self._stored.remembered(family):
                if not row["state"] & (PLACEHOLDER | REPEAT_VIEW):
                    place = segments[row["segment"]], arms[row["arm"]][0], row["position"]
                    reward = row["reward"] if row["state"] & ANSWERED else None
                    has[key(*place, row[time], reward)] += 1
        wants = Counter(key(*trial[:4], trial.reward) for trial in self._trials if trial.pulls)
        return self._remembers(has, wants)

    def _unit_rewards(self):
        rewards = (each.fields for each in self._history.applied[self._name, "reward"])
        wants = Counter((each["timestamp"], each["reward"]) for each in rewards if "unit" in each)
        has = Counter((r["time"], r["reward"]) for r in self._stored.remembered("unit-rewards"))
        return self._remembers(has, wants)

    def _earners(self):
        """Where rewards add up, a unit's trial that earned is an earner once it is forgotten."""

        def rows(family, time):
            found = (row for row in self._stored.remembered(family) if row["unit"])
            return Counter((arms[row["arm"]][0], row[time], row["reward"]) for row in found)

        arms, is_summed = self._stored.arms(), self._settings.get("combine") == "sum"
        trials = (t for t in self._trials if t.has_unit and is_summed and t.reward is not None)
        wants = Counter((t.arm, t.time, t.reward) for t in trials) - rows("impressions", "stamp")
        has = rows("earners", "time")
        yield from (f"has {row} too often" for row in has - wants)
        yield from (
            f"lacks {row}" for row in wants - has if row[-1] > 0 and not self._lacks_forgotten
        )

    def _links(self):
        newest = sorted(self._stored.remembered("links"), key=lambda row: row["number"])
        has = defaultdict(set)
        for unit, person in {row["id"]: row["person"] for row in newest}.items():
            has[person] |= {unit, person}
        persons = persons_of(self._history, self._name).values()
        wants = {frozenset(xxh3_128_digest(unit.encode()) for unit in ids) for ids in persons}
        if wrong := wants ^ set(map(frozenset, has.values())):
            yield f"has or lacks {len(wrong)} persons"

    def _late_rewards(self):
        has = {k[1]: v for k, v in self._stored.table("late-rewards").items() if k[2] == "seen"}
        if has != (wants := Counter(t.arm for t in self._trials if t.missed_reward)):
            yield f"has {has} and not {wants}"

    def _sample_ratio(self):
        """The first of its sums counts each arm's impressions that gave a probability."""
        shown = (each.fields for each in self._history.applied[self._name, "impression"])
        wants = Counter(each["arm"] for each in shown if "probability" in each)
        _, (pulls, *_) = self._stored.head.get("sample_ratio", (0, [()]))
        has = {self._stored.arms()[slot][0]: each for slot, each in enumerate(pulls) if each}
        if has != wants:
            yield f"has {has} and not {wants}"

    def _unit_totals(self):
        if self._lacks_forgotten:
            return ()
        is_value = self._settings.get("model") == "value"

        def amounts(trial, won):
            earned = (trial.reward or 0) if is_value else won
            sums = {"pulls": trial.pulls, "trials": trial.trials, "earned": earned}
            return sums | {"squares": earned**2} if trial.has_unit else {}

        columns = "pulls", "trials", "earned", "squares"
        has = {k[1:]: v for k, v in self._stored.table("unit-totals").items() if k[2] in columns}
        return self._compare(has, amounts, lambda trial: (trial.arm,))

    def _unit_groups(self):
        """A pull adds its sign to the group of the hash that it is stored under, which a link may
        have chosen. So this reads the rows, where none is forgotten."""
        if self._settings.get("feedback") == "implicit":
            return
        arms, wants = self._stored.arms(), Counter()
        for family in ("decisions", "impressions"):
            for row in self._stored.remembered(family):
                if any(row["unit"] or b"") and not row["state"] & REPEAT_VIEW:
                    group, is_negative = divmod(row["unit"][8] % (2 * _GROUPS), 2)
                    wants[group, arms[row["arm"]][0], "pulls"] += -1 if is_negative else 1
        has = {k: v for k, v in self._stored.table("unit-groups").items() if k[2] == "pulls"}
        for key in sorted(has.keys() | wants.keys()):
            if has.get(key, 0) != wants[key]:
                yield f"{key} is {has.get(key, 0)}, and not {wants[key]}"

    def _remembers(self, has, wants):
        """Under implicit feedback the windows are short, so the older rows are forgotten."""
        yield from (f"has {row} too often" for row in has - wants)
        if self._settings.get("feedback") != "implicit":
            yield from (f"lacks {row}" for row in wants - has)

    def _ids(self):
        """Format 1 hashed event ids in another way."""
        has = self._stored.ids()
        for kind in ("request", "impression", "reward", "identify"):
            for event in self._history.applied[self._name, kind]:
                fields, keys = event.fields, []
                if "request_id" in fields:
                    keys.append((fields["request_id"], _REQUEST_SEED))
                if "event_id" in fields and not self._upgraded:
                    scope = fields["event_id"], kind, None, fields.get("decision_id")
                    keys.append((repr(scope), _EVENT_SEED))
                if any(xxh3_128_digest(key.encode(), seed) not in has for key, seed in keys):
                    yield f"lacks an id of {event[:2]}"

    def _delays(self):
        """Each pull's first reward tells one delay. Under implicit feedback a 0 tells none."""
        rewards = self._history.applied[self._name, "reward"]
        least = 0 if self._settings.get("feedback") == "implicit" else -1
        wants = sum(t.pulls for t in self._trials if t.reward is not None and t.reward > least)
        has = self._stored.head["joiner"]["delays"][0]
        # A reward that moves to another view of its unit tells a delay for each.
        by_unit = any("unit" in each.fields for each in rewards)
        if has < wants or (has > wants and not by_unit):
            yield f"has {has} samples and not {wants}"
        times = {each.fields.get("timestamp") for each in rewards}
        if all("timestamp" in each.fields for each in rewards):
            for time in set(self._stored.delivered()) - times:
                yield f"has had no reward at {time}"

    def _refusals(self):
        letters = [said for each in self._history.letters.values() for said in each]
        given = {(int(said["timestamp"]), said["reason"]) for said in letters}
        for time, reason, _ in json.loads(self._stored.get("refusals", b"[]")):
            if (time, reason) not in given:
                yield f"has no dead letter for {reason} at {time}"

    def _compare(self, has, amounts, place=lambda trial: trial[:2]):
        """`amounts` gives what a trial with so many successes adds to each column of its place."""
        least, most = Counter(), Counter()
        for trial in self._trials:
            where = place(trial)
            for sums, won in ((least, trial.least), (most, trial.most)):
                for column, amount in amounts(trial, won).items():
                    sums[*where, column] += amount
        for key in sorted(has.keys() | most.keys(), key=str):
            # A sum of floats depends on the order of its terms, and on those that were retracted.
            slack = 1e-6 + 1e-9 * most[key]
            if not least[key] - slack <= has.get(key, 0) <= most[key] + slack:
                yield f"{key} is {has.get(key, 0)}, and not from {least[key]} to {most[key]}"


def _counted(trial, won):
    return {"trials": trial.trials, "successes": won}


def _with_trials(sums):
    """Puts trials in place of failures, since only their number is known whatever the coins."""
    turned = Counter({key: each for key, each in sums.items() if "failures" not in key[-1]})
    for (*place, column), amount in sums.items():
        if column != "pulls":
            turned[*place, "weighted_trials" if "weighted" in column else "trials"] += amount
    return turned
