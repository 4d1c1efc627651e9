"""Seeded traffic with every kind of event, in JSON and Avro. It answers the decisions that it sees.

No event's fate hangs on the order in which partitions are read. So an arm or an experiment that an
order adds is only used once an allocation has named it, and all orders go to one partition.
"""

import itertools
import json
import random
from typing import NamedTuple

from tests.faults.registry import as_avro

ARMS = ["a", "b", "c", "d"]
"""Every experiment has these, and none is ever retired."""
SALE = 4000
"""Every arm's rate doubles for this many milliseconds, and then rests for twice as long."""


def sections(window, released=False):
    """The config's experiments. `window` is the seconds of the implicit ones."""
    asked = {"arms": ARMS, "decide": "on_request", "window": "24h"}
    implicit = asked | {"feedback": "implicit", "window": f"{window}s", "grace": f"{window}s"}
    experiments = {
        "loop": asked | {"decide": "on_reward", "in_flight": 3},
        "shelf": asked | {"min_probability": 0.02, "new_arm_prior": "fitted", "warm_up": 5},
        "banner": asked,
        "news": asked | {"half_life": "1m"},
        "clicks": implicit | {"combine": "max"},
        "feed": implicit | {"wait_for_window": True},
    }
    if not released:
        experiments["clicks"] |= {"trend": "none", "position_weights": [1, 0.7, 0.5]}
        by_unit = {"trial": "unit", "combine": "max", "half_life": "6h"}
        experiments["users"] = asked | by_unit | {"model": "value"}
        experiments["personal"] = implicit | {"model": "contextual"}
        experiments["personal"]["features"] = {"a": {"price": 5}}
    return {"experiments": experiments, "defaults": {"decide": "on_request", "window": "24h"}}


class Message(NamedTuple):
    topic: str
    """Without the prefix."""
    value: bytes | None
    partition: int | None = None


class Traffic:
    """With `released`, it keeps to what the first release knows. Times are epoch milliseconds."""

    def __init__(self, seed, window, now, released=False):
        self._window, self._random, self._released = window * 1000, random.Random(seed), released
        self._names = list(sections(window, released)["experiments"])
        self._numbers, self._ticks = itertools.count(1), itertools.count()
        self.segments = [None, None, "phone", "desktop", "télé"]
        self._began = self._now = now
        self._created, self._later = [], []
        self._answered = dict.fromkeys(self._names, 0)

    def mark(self):
        """A number that is larger than every earlier one."""
        return next(self._numbers)

    def answered_since(self, mark):
        """Whether every experiment has answered a request that was made after the mark."""
        return min(self._answered.values()) > mark

    def tick(self, now, outputs):
        """The next messages. `outputs` are the decisions and allocations since the last tick."""
        self._now, tick = now, next(self._ticks)
        due, self._later = self._later, []
        events = [*self._reactions(outputs), *self._requests(), *self._reports()]
        events.append(self._mistake(tick))
        events += () if self._released else self._visits(tick)
        # A repeat is a copy, on a later tick, of an event that can be told from a new one.
        known_by = {"event_id", "request_id", "decision_id"}
        self._later += [e for e in events if known_by & e.keys() and self._chance(0.1)]
        return [*self._messages(due + events), *self._junk(), *self._orders()]

    def finish(self):
        """The messages that were held back for the next tick."""
        due, self._later = self._later, []
        return list(self._messages(due))

    def _reactions(self, outputs):
        for output in outputs:
            name = output["experiment"]
            if output["type"] == "allocation":
                if name not in self._names + self._created:
                    self._created.append(name)
                continue
            if name in self._answered and output["request_id"]:
                self._answered[name] = max(self._answered[name], int(output["request_id"]))
            for decision in output.get("decisions", [{}]):
                yield from self._feedback(output | decision)

    def _feedback(self, pull):
        name, arm = pull["experiment"], pull["arm"]
        won = self._won(arm, pull["timestamp"], pull.get("position", 1))
        reward = {"experiment": name, "decision_id": pull["decision_id"], "reward": won}
        if name == "users":
            return
        if name == "loop":
            if pull["request_id"] is None:
                yield self._event(reward)
        elif name in ("clicks", "feed", "personal"):
            stamp = pull["timestamp"] + self._random.randrange(self._window)
            if self._chance(0.03):
                stamp += 3 * self._window
            if won:
                yield self._event(reward, timestamp=stamp)
            if name == "clicks" and self._chance(0.1):
                yield self._event(reward, timestamp=stamp, reward=0)
        elif self._chance(0.8):
            named = self._random.choice([{}, {"arm": arm, "segment": pull.get("segment")}])
            if pull["type"] != "impression" and self._chance(0.02):
                named = {"arm": "a" if arm != "a" else "b"}
            yield self._event(reward | named)

    def _requests(self):
        choose = self._random.choice
        for name in self._names + self._created[-2:]:
            shapes = [{}, {"count": 3}]
            if name in ("shelf", "feed", "personal"):
                shapes += [{"slate": 3}, {"eligible": ["a", "c", "x1", "gone"]}, {"exclude": ["a"]}]
            yield self._request(
                name, segment=choose(self.segments), **choose(shapes), **self._visitor()
            )

    def _reports(self):
        """Decisions made elsewhere, and rewards that name none of the agent's."""
        choose = self._random.choice
        for name in filter(self._names.__contains__, ("shelf", "clicks", "feed", "personal")):
            shown = {"type": "impression", "experiment": name, "arm": choose(ARMS)}
            shown |= {"decision_id": f"seen-{self.mark()}", "timestamp": self._now}
            shown |= self._visitor() | {"position": choose([None, 1, 2, 3])}
            shown = self._event(shown, segment=choose(self.segments), event_id=f"e{self.mark()}")
            yield from self._feedback(shown)
            if self._chance(0.3):
                self._later.append(shown)
            else:
                yield shown
        for name in ("banner", "news", *self._created[-1:]):
            arm, stamp = choose(ARMS), self._now - self._random.randrange(60_000)
            outcomes = [
                {"reward": self._won(arm, stamp)},
                {"reward": self._won(arm, stamp), "decision_id": f"unseen-{self.mark()}"},
                {"trials": 40, "successes": sum(self._won(arm, stamp) for _ in range(40))},
            ]
            fields = {"experiment": name, "arm": arm, "segment": choose(self.segments)}
            yield self._event(fields | choose(outcomes), timestamp=stamp)
        # Fractions get an arm of their own, so that all other counts are known exactly.
        yield self._event({"experiment": "banner", "arm": "d", "reward": 0.3})

    def _visits(self, tick):
        """Views and purchases that only a unit ties together, far out of order."""
        for is_view in (True, False) * 2:
            # No two have one time.
            stamp = self._began - self._random.randrange(1, 60) * 10**6 + self.mark()
            if is_view:
                fields = {"type": "impression", "arm": self._random.choice(ARMS)}
            else:
                fields = {"reward": self._won("a", stamp) * self._random.randrange(1, 9999) / 100}
            unit = f"user-{tick // 5 + self._random.randrange(6)}"
            yield self._event(fields, experiment="users", unit=unit, timestamp=stamp)

    def _mistake(self, tick):
        mistakes = [
            {"experiment": f"nowhere-{self._random.randrange(9)}", "arm": "a", "reward": 1},
            {"experiment": "news", "arm": "gone", "reward": 1},
            {"experiment": "shelf", "arm": "a", "reward": 7},
            {"experiment": "clicks", "decision_id": f"ghost-{self.mark()}", "reward": 1},
            self._request("shelf", eligible=["gone"]),
        ]
        return self._event(mistakes[tick % len(mistakes)])

    def _junk(self):
        if self._chance(0.2):
            yield Message("rewards", self._random.choice([None, b"{broken %d" % self.mark()]))

    def _orders(self):
        """Each order is followed, in its partition, by requests that must obey it."""
        if not self._chance(0.15):
            return
        extra = f"x{self._random.randrange(3)}"
        name, order = self._random.choice(
            [
                ("shelf", {"type": "arms", "add": [extra]}),
                ("feed", {"type": "arms", "add": [extra], "prior": [5, 1]}),
                ("clicks", {"type": "arms", "add": [extra]}),
                ("personal", {"type": "arms", "add": [extra], "features": {extra: {"price": 9}}}),
                ("banner", {"type": "control", "action": "pause", "arm": "c"}),
                ("banner", {"type": "control", "action": "resume"}),
                (f"made-{self._random.randrange(12)}", {"type": "arms", "add": ARMS}),
            ]
        )
        if name == "personal" and self._released:
            return
        orders = [order]
        if order.get("add") == [extra] and self._chance(0.5):
            orders.append({"type": "arms", "retire": [extra]})
        for each in orders:
            for event in (each | {"experiment": name}, self._request(name, count=5, in_order=True)):
                yield Message("requests", json.dumps(event).encode(), partition=0)

    def _messages(self, events):
        """Singly, in arrays and as JSON Lines. Only `rewards` has the broker's timestamps."""
        self._random.shuffle(events)
        while events:
            size = self._random.choice([1, 1, 1, 4])
            batch, events = events[:size], events[size:]
            if size > 1 and self._chance(0.5):
                value = json.dumps(batch).encode()
            elif size == 1 and not self._released and self._chance(0.3):
                value = as_avro(batch[0])
            else:
                value = "\n".join(map(json.dumps, batch)).encode()
            all_requests = all(event.get("type") == "request" for event in batch)
            yield Message("requests" if all_requests else "rewards", value)

    def _request(self, name, **fields):
        request = {"type": "request", "experiment": name, "request_id": str(self.mark())}
        return self._event(request | fields)

    def _event(self, fields, **more):
        """`n` is no field of the product's. It tells the events of one message apart."""
        event = {"n": self.mark()} | ({"event_id": f"e{self.mark()}"} if self._chance(0.5) else {})
        return {key: value for key, value in (event | fields | more).items() if value is not None}

    def _visitor(self):
        """Every experiment is sent a context, and only `personal` reads it."""
        city = self._random.choice(["Oslo", "Lima", None, f"town-{self.mark()}"])
        return {"context": {"city": city, "age": self._random.randrange(18, 80)}}

    def _won(self, arm, time, position=1):
        rate = (0.4 if arm == "a" else 0.3) * (2 if time // SALE % 3 == 0 else 1)
        return int(self._chance(rate / position**0.5))

    def _chance(self, probability):
        return self._random.random() < probability
