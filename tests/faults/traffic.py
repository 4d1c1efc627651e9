"""Seeded traffic with every model and every kind of join, in JSON and Avro.

To add a kind of traffic, add a row to `_workloads`, and teach `verifier/trials.py` what its events
amount to. The fault suite, the soak and the simulation then all send it.

No event's outcome depends on the order in which partitions are read. So an arm or an experiment
that a command adds is only used once an allocation has named it, and all commands go to one
partition.
"""

import itertools
import json
import random
from collections.abc import Callable
from typing import NamedTuple

from tests.faults.registry import as_avro

ARMS = ["a", "b", "c", "d"]
"""Every experiment has these, and none is ever retired."""
SALE = 4000
"""Every arm's rate doubles for this many milliseconds, and then rests for twice as long."""
_DEFAULTS = {"decide": "on_request", "window": "24h"}
_PLAIN = ({}, {"count": 3})
_RESTRICTED = (*_PLAIN, {"slate": 3}, {"eligible": ["a", "c", "x1", "gone"]}, {"exclude": ["a"]})


class Workload(NamedTuple):
    """One experiment, and what is sent to it. The functions are methods of `Traffic`."""

    settings: dict
    feedback: Callable
    """Yields the rewards of one decision or impression."""
    sources: tuple[Callable, ...] = ()
    """Each yields one tick's events that need no decision of the agent's."""
    requests: tuple[dict, ...] = _PLAIN
    """Each tick's request has one of these sets of fields."""
    commands: tuple[Callable, ...] = ()
    """Each returns a list of commands."""


def _workloads(window, released):
    t, explicit = Traffic, {"arms": ARMS} | _DEFAULTS
    implicit = explicit | {"feedback": "implicit", "window": f"{window}s", "grace": f"{window}s"}
    shown = {"sources": (t._impressions,), "commands": (t._new_arm,)}
    floor = {"min_probability": 0.02, "new_arm_prior": "fitted", "warm_up": 5}
    unweighted = {} if released == 1 else {"trend": "none", "position_weights": [1, 0.7, 0.5]}
    first_release = {
        "loop": Workload(explicit | {"decide": "on_reward", "in_flight": 3}, t._loop_reward),
        "shelf": Workload(explicit | floor, t._outcome, requests=_RESTRICTED, **shown),
        "banner": Workload(explicit, t._outcome, (t._by_arm, t._fraction), commands=(t._pause,)),
        "news": Workload(explicit | {"half_life": "1m"}, t._outcome, (t._by_arm,)),
        "clicks": Workload(implicit | {"combine": "max"} | unweighted, t._click_or_zero, **shown),
        "feed": Workload(
            implicit | {"wait_for_window": True}, t._click, requests=_RESTRICTED, **shown
        ),
    }
    if released == 1:
        return first_release
    value, per_unit, first = {"model": "value"}, {"trial": "unit"}, {"combine": "first"}
    summed = {"combine": "sum"}
    contextual = {"model": "contextual", "features": {"a": {"price": 5}}}
    second_release = first_release | {
        "personal": Workload(implicit | contextual, t._click, requests=_RESTRICTED, **shown),
        "survey": Workload(explicit | first, t._two_opinions, (t._impressions,)),
        "basket": Workload(explicit | value | summed, t._purchases, (t._impressions,)),
        "mail": Workload(implicit, t._outcome_by_arm),
        "users": Workload(
            explicit | value | per_unit | {"combine": "max", "half_life": "6h"},
            t._no_outcome,
            (t._history,),
        ),
        "visits": Workload(
            explicit | first,
            t._outcome_by_unit,
            (t._history,),
            ({"unit": True}, {"unit": True, "slate": 2}),
        ),
        "signups": Workload(implicit | per_unit | first, t._no_outcome, (t._session,)),
        "tips": Workload(implicit | value | summed, t._no_outcome, (t._session,)),
    }
    if released == 2:
        return second_release
    return second_release | {
        "orders": Workload(explicit | value | summed, t._no_outcome, (t._history, t._past_refund)),
        "returns": Workload(
            implicit | value | summed, t._no_outcome, (t._returned_order, t._late_order)
        ),
    }


def sections(window, released=0):
    """The config's experiments. `window` is the seconds of the implicit ones."""
    experiments = {name: each.settings for name, each in _workloads(window, released).items()}
    return {"experiments": experiments, "defaults": dict(_DEFAULTS)}


class Message(NamedTuple):
    topic: str
    """Without the prefix."""
    value: bytes | None
    partition: int | None = None


class Traffic:
    """Times are epoch milliseconds, and `names` picks some of the experiments.

    With `released`, the state format of a release, it keeps to what that counts as today's code
    does: no links or early rewards, and one arm for a unit that is a trial.
    """

    def __init__(self, seed, window, now, released=0, names=None):
        self._window, self._random, self._released = window * 1000, random.Random(seed), released
        every = _workloads(window, released)
        self._workloads = {name: every[name] for name in names or every}
        self._numbers, self._tick = itertools.count(1), -1
        self.segments = [None, None, "phone", "desktop", "télé"]
        self._began = self._now = now
        self._created, self._later, self._returns = [], [], []
        self._answered = dict.fromkeys(self._workloads, 0)

    def mark(self):
        """A number that is larger than every earlier one."""
        return next(self._numbers)

    def answered_since(self, mark):
        """Whether every experiment has served a request that was made after the mark."""
        return min(self._answered.values()) > mark

    def tick(self, now, outputs):
        """The next messages. `outputs` are the decisions and allocations since the last tick."""
        self._now, self._tick = now, self._tick + 1
        due, self._later = self._later, []
        events = [*self._reactions(outputs), self._mistake()]
        for name in (*self._workloads, *self._created[-2:]):
            workload = self._workload(name)
            fields = self._random.choice(workload.requests) | self._visitor()
            events.append(self._request(name, segment=self._segment(), **fields))
            events += (event for source in workload.sources for event in source(self, name))
        # A repeat is a copy, on a later tick, of an event that can be told from a new one.
        known_by = {"event_id", "request_id", "decision_id"}
        single = (each for each in events if isinstance(each, dict))
        self._later += [each for each in single if known_by & each.keys() and self._chance(0.1)]
        return [*self._messages(due + events), *self._junk(), *self._commands()]

    def finish(self):
        """The messages that were held back for the next tick."""
        due, self._later = self._later, []
        return list(self._messages(due))

    def _workload(self, name):
        created = Workload(_DEFAULTS, Traffic._outcome, (Traffic._by_arm,))
        return self._workloads.get(name, created)

    def _reactions(self, outputs):
        for output in outputs:
            name = output["experiment"]
            if output["type"] == "allocation":
                if name.startswith("made-") and name not in self._created:
                    self._created.append(name)
                continue
            if name in self._answered and output["request_id"]:
                self._answered[name] = max(self._answered[name], int(output["request_id"]))
            for decision in output.get("decisions", [{}]):
                yield from self._workload(name).feedback(self, output | decision)

    # Feedback on one pull

    def _outcome(self, pull):
        """By id, under explicit feedback. Some never come, and a few name the wrong arm."""
        if self._chance(0.8):
            named = self._random.choice([{}, {"arm": pull["arm"], "segment": pull.get("segment")}])
            if pull["type"] != "impression" and self._chance(0.02):
                named = {"arm": "a" if pull["arm"] != "a" else "b"}
            yield self._reward(pull, self._won(pull), **named)

    def _loop_reward(self, pull):
        if pull["request_id"] is None:
            yield self._reward(pull, self._won(pull))

    def _click(self, pull):
        """By id, under implicit feedback. A few are too late."""
        if self._won(pull):
            yield self._reward(pull, 1, timestamp=self._click_time(pull))

    def _click_or_zero(self, pull):
        yield from self._click(pull)
        if self._chance(0.1):
            yield self._reward(pull, 0, timestamp=self._click_time(pull))

    def _two_opinions(self, pull):
        """The later one often arrives first."""
        won = self._won(pull)
        yield from self._now_or_later(self._reward(pull, won, timestamp=pull["timestamp"] + 1))
        if self._chance(0.5):
            yield self._reward(pull, 1 - won, timestamp=pull["timestamp"] + 2)

    def _purchases(self, pull):
        """None or several, and perhaps a refund of a part."""
        amounts = [self._price() * self._won(pull) for _ in range(self._random.randrange(3))]
        for amount in amounts:
            yield from self._now_or_later(self._reward(pull, amount))
        if any(amounts) and self._chance(0.3):
            yield self._reward(pull, -max(amounts) / 2, event_id=f"e{self.mark()}")

    def _outcome_by_arm(self, pull):
        """Under implicit feedback, it takes the place of one decision's silence."""
        if self._chance(0.5):
            won = self._won(pull)
            outcome = self._random.choice([{"reward": won}, {"trials": 1, "successes": won}])
            place = {key: pull.get(key) for key in ("experiment", "arm", "segment")}
            yield self._event(place | outcome, timestamp=self._now)

    def _outcome_by_unit(self, pull):
        """The rewards of a slate all go to its top position."""
        if self._chance(0.8):
            fields = {"experiment": pull["experiment"], "unit": f"asker-{pull['request_id']}"}
            time = pull["timestamp"] + pull.get("position", 1)
            yield self._event(fields, timestamp=time, reward=self._won(pull))

    def _no_outcome(self, _):
        return ()

    # Sources

    def _impressions(self, name):
        """A decision that was made elsewhere. Its reward often arrives first."""
        choose = self._random.choice
        shown = {"type": "impression", "experiment": name, "arm": choose(ARMS)}
        shown |= {"decision_id": f"seen-{self.mark()}", "timestamp": self._now}
        shown |= self._visitor() | {"position": choose([None, 1, 2, 3])}
        shown["probability"] = None if self._released else 1 / len(ARMS)
        shown = self._event(shown, segment=self._segment(), event_id=f"e{self.mark()}")
        yield from self._workload(name).feedback(self, shown)
        yield from self._now_or_later(shown)

    def _by_arm(self, name):
        """Rewards and totals that name no known decision."""
        fields = {"experiment": name, "arm": self._random.choice(ARMS), "segment": self._segment()}
        fields["timestamp"] = self._now - self._random.randrange(60_000)
        outcomes = [
            {"reward": self._won(fields)},
            {"reward": self._won(fields), "decision_id": f"unseen-{self.mark()}"},
            {"trials": 40, "successes": sum(self._won(fields) for _ in range(40))},
        ]
        yield self._event(fields | self._random.choice(outcomes))

    def _fraction(self, name):
        """Fractions get an arm of their own, so that all other counts are known exactly."""
        yield self._event({"experiment": name, "arm": "d", "reward": 0.3})

    def _history(self, name):
        """Past views and rewards that only a person ties together, far out of order.

        A person returns often, sees several arms, and has three ids, which may never be linked.
        """
        for is_view in (True, False) * 2:
            unit, previous = self._past_ids()
            time = self._past_time() + 500_000 * bool(self._released and not is_view)
            is_linked = not self._released and self._chance(0.1)
            yield self._unit_event(name, unit, time, is_view, previous if is_linked else None)
        if not self._released and self._chance(0.5):
            yield self._identify(name, *self._past_ids())

    def _past_refund(self, name):
        """It is too small to use up an order, so no sum falls below 0 whichever it goes to."""
        fields = {"experiment": name, "unit": self._past_ids()[0], "reward": -(2**-10)}
        yield self._event(fields, timestamp=self._past_time())

    def _session(self, name):
        """One person's views and rewards, as one message, so that no outage can part them."""
        ids, events = [f"{kind}-{self.mark()}" for kind in ("user", "anon")], []
        ages = self._random.sample(range(self._window // 4), 5)
        for age in ages:
            is_view = self._chance(0.6) or (self._released and age == max(ages))
            unit = ids[0] if self._released else self._random.choice(ids)
            events.append(self._unit_event(name, unit, self._now - age, is_view))
        if not self._released and self._chance(0.8):
            events.insert(self._random.randrange(6), self._identify(name, *ids))
        yield events

    def _late_order(self, name):
        unit, seen = f"user-{self.mark()}", self._now - self._window - 1
        yield [self._unit_event(name, unit, *each) for each in ((seen, True), (self._now, False))]

    def _returned_order(self, name):
        """Its refund comes under another id, once its view is forgotten. They share a partition."""
        anon, user, price = f"anon-{self.mark()}", f"user-{self.mark()}", self._price()
        events = [self._unit_event(name, anon, self._now - 1, is_view=True)]
        events.append(
            self._event({"experiment": name, "unit": anon}, reward=price, timestamp=self._now)
        )
        refund = {"experiment": name, "unit": user, "previous_unit": anon}
        self._returns.append((self._now, refund | {"reward": -price / self._random.choice([1, 2])}))
        while self._returns[0][0] < self._now - 2.5 * self._window:
            events.append(self._event(self._returns.pop(0)[1], timestamp=self._now))
        yield Message("rewards", json.dumps(events).encode(), partition=0)

    def _past_ids(self):
        """Two of the ids of one of the persons who are about."""
        person = self._tick // 5 + self._random.randrange(6)
        return [f"{kind}-{person}" for kind in self._random.sample(["user", "anon", "phone"], 2)]

    def _past_time(self):
        """No two are the same. Many lie as close together as clocks may differ."""
        return self._began - self._random.randrange(1, 60) * 10**6 + self.mark()

    def _identify(self, name, unit, previous):
        fields = {"type": "identify", "experiment": name, "unit": unit, "previous_unit": previous}
        return self._event(fields)

    def _unit_event(self, name, unit, time, is_view, previous=None):
        if is_view:
            is_sticky = self._released and "trial" in self._workloads[name].settings
            arm = (random.Random(unit) if is_sticky else self._random).choice(ARMS)
            fields = {"type": "impression", "arm": arm}
        else:
            is_value = self._workloads[name].settings.get("model") == "value"
            won = self._won({"arm": "a", "timestamp": time})
            fields = {"reward": won * self._price() if is_value else won}
        return self._event(
            fields, experiment=name, unit=unit, previous_unit=previous, timestamp=time
        )

    # Commands and mistakes

    def _commands(self):
        """Each command is followed, in its partition, by a request that must obey it."""
        if not self._chance(0.15):
            return
        choices = [(name, each) for name, of in self._workloads.items() for each in of.commands]
        choices.append((f"made-{self._random.randrange(12)}", Traffic._new_experiment))
        name, commands = self._random.choice(choices)
        for each in commands(self, name):
            for event in (each | {"experiment": name}, self._request(name, count=5, in_order=True)):
                yield Message("requests", json.dumps(event).encode(), partition=0)

    def _new_experiment(self, _):
        return [{"type": "arms", "add": ARMS}]

    def _new_arm(self, name):
        arm = f"x{self._random.randrange(3)}"
        details = {"feed": {"prior": [5, 1]}, "personal": {"features": {arm: {"price": 9}}}}
        added = {"type": "arms", "add": [arm]} | details.get(name, {})
        return [added, {"type": "arms", "retire": [arm]}] if self._chance(0.5) else [added]

    def _pause(self, _):
        action = self._random.choice([{"action": "pause", "arm": "c"}, {"action": "resume"}])
        return [{"type": "control"} | action]

    def _mistake(self):
        """An experiment that was not picked refuses these too, as unknown."""
        mistakes = [
            {"experiment": f"nowhere-{self._random.randrange(9)}", "arm": "a", "reward": 1},
            {"experiment": "news", "arm": "gone", "reward": 1},
            {"experiment": "shelf", "arm": "a", "reward": 7},
            {"experiment": "clicks", "decision_id": f"ghost-{self.mark()}", "reward": 1},
            self._request("shelf", eligible=["gone"]),
        ]
        return self._event(mistakes[self._tick % len(mistakes)])

    def _junk(self):
        if self._chance(0.2):
            yield Message("rewards", self._random.choice([None, b"{broken %d" % self.mark()]))

    # Building blocks

    def _messages(self, events):
        """Singly, in arrays and as JSON Lines. Only `rewards` has the broker's timestamps.

        A list of events stays in one message, and a `Message` stays as it is.
        """
        yield from (each for each in events if isinstance(each, Message))
        events = [each for each in events if not isinstance(each, Message)]
        self._random.shuffle(events)
        while events:
            size = self._random.choice([1, 1, 1, 4])
            taken, events = events[:size], events[size:]
            batch = [e for each in taken for e in (each if isinstance(each, list) else [each])]
            if len(batch) > 1 and self._chance(0.5):
                value = json.dumps(batch).encode()
            elif len(batch) == 1 and self._released != 1 and self._chance(0.3):
                value = as_avro(batch[0])
            else:
                value = "\n".join(map(json.dumps, batch)).encode()
            all_requests = all(event.get("type") == "request" for event in batch)
            yield Message("requests" if all_requests else "rewards", value)

    def _now_or_later(self, event):
        if self._chance(0.3):
            self._later.append(event)
        else:
            yield event

    def _request(self, name, **fields):
        """With `unit=True`, it names a new unit, which its decisions show by their request id."""
        request = {"type": "request", "experiment": name, "request_id": str(self.mark())}
        unit = f"asker-{request['request_id']}" if fields.get("unit") else None
        return self._event(request | fields, unit=unit)

    def _reward(self, pull, reward, **fields):
        named = {"experiment": pull["experiment"], "decision_id": pull["decision_id"]}
        return self._event(named, reward=reward, **fields)

    def _event(self, fields, **more):
        """`n` is no field of the product's. It tells the events of one message apart."""
        event = {"n": self.mark()} | ({"event_id": f"e{self.mark()}"} if self._chance(0.5) else {})
        return {key: value for key, value in (event | fields | more).items() if value is not None}

    def _visitor(self):
        """Every experiment is sent a context, and only `personal` reads it."""
        city = self._random.choice(["Oslo", "Lima", None, f"town-{self.mark()}"])
        return {"context": {"city": city, "age": self._random.randrange(18, 80)}}

    def _segment(self):
        return self._random.choice(self.segments)

    def _click_time(self, pull):
        delay = self._random.randrange(self._window) + 3 * self._window * self._chance(0.03)
        return pull["timestamp"] + delay

    def _price(self):
        """In quarters, so that a sum is exact in any order."""
        return self._random.randrange(1, 400) / 4

    def _won(self, pull):
        rate = (0.4 if pull["arm"] == "a" else 0.3) * (1 + (pull["timestamp"] // SALE % 3 == 0))
        return int(self._chance(rate / pull.get("position", 1) ** 0.5))

    def _chance(self, probability):
        return self._random.random() < probability
