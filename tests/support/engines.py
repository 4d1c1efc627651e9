"""An engine with a clock that the test moves, fed with events as JSON."""

import itertools

import orjson

from thompson_agent.codec.decoder import Decoder
from thompson_agent.codec.outputs import encode_decisions
from thompson_agent.config.root import Config
from thompson_agent.core.batch import Messages
from thompson_agent.core.events import Source, lost_rewards
from thompson_agent.engine.engine import Engine
from thompson_agent.snapshots.cells import as_changes, replay
from thompson_agent.snapshots.format import pack, unpack

START = 1_767_225_600_000
"""2026-01-01T00:00:00Z"""
SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000


def home_config(defaults=None, **settings):
    home = {"arms": ["a", "b", "c"], "decide": "on_request", "seed": 1} | settings
    return Config.model_validate({"experiments": {"home": home}, "defaults": defaults or {}})


class Bench:
    """Drives experiment `home`. State passes through stored changes, as it does on Kafka."""

    def __init__(self, config=None, budget=None, **settings):
        self.config = config or home_config(**settings)
        self.now = START
        self.decisions, self.allocations, self.dead_letters, self.log = [], [], [], []
        self.tally = {}
        self._budget = budget
        self._counter = itertools.count()
        self.restart()

    def restart(self, config=None, whole=False):
        """From the stored changes or, if `whole`, from a full snapshot."""
        if whole:
            self.log = list(as_changes(self.engine.dump()))
        self.config = config or self.config
        entropy = b"%d" % next(self._counter)
        self.engine = Engine(self.config, replay(self.log), entropy, budget=self._budget)
        self._decoder = Decoder(self.config)
        self.wait(0)

    def decode(self, *events, arrived=None, topic="bandit.rewards"):
        values = (orjson.dumps({"experiment": "home"} | event) for event in events)
        sources = [
            Source(raw, topic, 0, next(self._counter), arrived or self.now) for raw in values
        ]
        decoded = self._decoder.decode(Messages.of(topic, sources), most=10**9)
        self.dead_letters += decoded.refused
        for lost in lost_rewards(decoded.refused):
            self.engine.note_lost(lost)
        return decoded.events

    def send(self, *events, watermark=None, **origin):
        """Returns the decisions that followed."""
        self.engine.apply(self.decode(*events, **origin), self.now)
        return self._commit(watermark or self.now)

    def wait(self, milliseconds):
        self.now += milliseconds
        return self._commit(self.now)

    def ask(self, count=1, **fields):
        return self.send({"type": "request", "count": count} | fields)

    def show(self, decision_id, arm="a", **fields):
        return self.send(impression(decision_id, arm, **fields))

    def view(self, name="home"):
        return self.engine.views()[name]

    def counts(self, segment=None):
        return counts_of(self.view(), segment)

    def segment(self, name=None):
        return next(each for each in self.view().segments if each.segment == name)

    @property
    def reasons(self):
        return [letter.reason for letter in self.dead_letters]

    def _commit(self, watermark):
        self.engine.advance(watermark)
        self.engine.decide(self.now)
        outputs = self.engine.take_outputs()
        made = [orjson.loads(line) for each in outputs.decisions for line in encode_decisions(each)]
        self.decisions += made
        self.allocations += outputs.allocations
        self.dead_letters += outputs.dead_letters
        for key, count in outputs.tally.items():
            self.tally[key] = self.tally.get(key, 0) + count
        self.log += unpack(pack(self.engine.changes()))
        return made


def counts_of(view, segment=None):
    """Each arm's pulls, successes and failures."""
    each = next(each for each in view.segments if each.segment == segment)
    rows = zip(each.pulls, each.successes, each.failures, strict=True)
    return dict(zip(view.arms, (tuple(map(int, row)) for row in rows), strict=True))


def impression(decision_id, arm="a", **fields):
    return {"type": "impression", "decision_id": decision_id, "arm": arm} | fields


def reward(decision_id, value=1, **fields):
    return {"decision_id": decision_id, "reward": value} | fields


def viewed(unit, arm="a", **fields):
    return {"type": "impression", "unit": unit, "arm": arm} | fields


def bought(unit, value=1, **fields):
    return {"unit": unit, "reward": value} | fields


def identify(unit, previous_unit, **fields):
    return {"type": "identify", "unit": unit, "previous_unit": previous_unit} | fields


def totals(arm, successes, trials, **fields):
    return {"arm": arm, "successes": successes, "trials": trials} | fields


def in_batches(rng, events, most=15):
    """Cuts the events at random: often not at all, and sometimes into many."""
    count = min(rng.choice([0, 0, 1, most]), len(events))
    cuts = sorted(rng.sample(range(len(events)), count))
    return [events[start:end] for start, end in itertools.pairwise([0, *cuts, len(events)])]
