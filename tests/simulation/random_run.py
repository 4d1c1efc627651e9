"""One seed's run: a random deployment under traffic and random faults, judged by the verifier.

Each seed draws a few experiments and some kinds of fault. A short run of a few is more likely to
bring two of them together than a run of all, and it is cheaper.
"""

import random
import re
import traceback
from collections import Counter
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

from tests.faults.traffic import ARMS, sections
from tests.faults.verifier import Verdict
from tests.faults.verifier.state import frame_of
from tests.simulation.faults import CALLS, KINDS
from tests.simulation.simulation import PREFIX, WINDOW, Simulation
from thompson_agent.core import limits
from thompson_agent.kafka import repartition
from thompson_agent.snapshots import changelog

TICKS = 60
EXPERIMENTS = list(sections(WINDOW)["experiments"])
_COMMITTING = ("writer.flush", "writer.send_offsets", "writer.commit")
_SECONDS = (0.05, 0.5, 2, 5, 5, 12, 12, 30, 80)
"""How long a fault lasts: on both sides of the session, transaction and rebalance timeouts."""


class Outcome(NamedTuple):
    seed: int
    verdict: Verdict
    struck: Counter
    """The faults, by kind and call. A fault of the cluster or the operator has no call."""
    digest: str
    story: str


def run_seed(seed):
    with RandomRun(seed) as run:
        try:
            run.wreak_havoc()
            verdict = run.judge()
        except Exception:
            verdict = Verdict([f"the run cannot be judged: {traceback.format_exc()}"], 0, 0, 0)
        return Outcome(seed, verdict, run.faults.struck, run.digest(), run.story())


class RandomRun(Simulation):
    def __init__(self, seed):
        draw = random.Random(f"deployment {seed}")
        super().__init__(
            seed=seed,
            traffic=draw.sample(EXPERIMENTS, 3),
            partitions=draw.choice([1, 2, 3, 3, 4]),
            request_timeout="2s",
            transaction_timeout=draw.choice(["4s", "10s", "60s"]),
            snapshot_interval=draw.choice(["1s", "5s", "5m"]),
            topic_settings={"snapshots": {"segment.ms": draw.choice(["500", "600000"])}},
        )
        self._kinds = draw.sample(list(KINDS), draw.randint(4, len(KINDS)))
        self._upsets = draw.sample(UPSETS, draw.randint(3, len(UPSETS)))
        self._record_bytes = draw.choice([2000, limits.RECORD_BYTES])
        self.size = draw.randint(1, 3)
        """How many agents are meant to run."""
        self.offsets_expired = False

    def __enter__(self):
        # With small records, even a small snapshot or a few forwarded events take several.
        small = SimpleNamespace(**vars(limits) | {"RECORD_BYTES": self._record_bytes})
        for module in (changelog, repartition):
            self.enter_context(patch.object(module, "limits", small))
        return super().__enter__()

    def wreak_havoc(self):
        self._arm("cluster.create_topic")
        for _ in range(TICKS):
            if any(agent.error for agent in self.agents):
                return
            self._keep_agents_running()
            for _ in range(self.random.choice([0, 0, 1, 1, 2, 4])):
                self._arm(self.random.choice(self.random.choice([CALLS, CALLS, _COMMITTING])))
            if self.random.random() < 0.25 and f"{PREFIX}.rekeyed" in self.broker.topics:
                self._upset(self.random.choice(self._upsets))
            self.play(seconds=self.random.choice([0.02, 0.3, 1, 1, 3, 8]))
        self.faults.armed.clear()
        self.registry_is_down = False
        # Every agent that was struck gets the time to wake up and do its worst.
        self.run(max(_SECONDS) + 1)
        self._supervise()

    def judge(self):
        verdict = super().judge()
        return verdict._replace(findings=verdict.findings or list(self._further_findings()))

    def _upset(self, upset):
        if upset(self) is not False:
            self.faults.struck[(name := upset.__name__.replace("_", " ")), None] += 1
            self.note("fault", name)

    def _arm(self, call):
        """A fault at a rare call stays armed until another fault brings that call about."""
        kinds = [k for k in self._kinds if k != "slow markers" or call.startswith("writer")]
        self.faults.armed[:] = [each for each in self.faults.armed if each.call != call]
        seconds = self.random.choice(_SECONDS) * self.random.uniform(0.5, 1)
        skip = self.random.choice([0, 0, 1, 2, 5])
        self.inject(self.random.choice(kinds), call, seconds=seconds, skip=skip)

    def _keep_agents_running(self):
        if len(awake := self.keep_running(self.size)) > self.size + 1:
            self.random.choice(awake).request_stop()

    def _supervise(self):
        """Replaces an agent that was told to stop, however late it does."""
        if not any(agent.error for agent in self.agents):
            self.keep_running(self.size)
            self.scheduler.after(10, self._supervise)

    def _further_findings(self):
        """What the verifier cannot see, since it reads only committed records."""
        self.scheduler.wait(lambda: not any(each.monitor.unready() for each in self.running), 120)
        for agent in self.running:
            if why := agent.monitor.unready():
                yield f"not ready: {agent}: {why}"
        was_damaged = any(log.damaged for log in self.topic("snapshots").logs)
        for event in ("state_missing", "state_ahead", "input_cut", "state_damaged"):
            if (lines := self.logs(event)) and not (event == "state_damaged" and was_damaged):
                yield f"false alarm: {lines[0]}"
        written = (each.value for log in self.topic("decisions").logs for each in log.history)
        ids = re.findall(rb'"decision_id":"(.*?)"', b"".join(written))
        if len(ids) > len(set(ids)):
            yield "decision id issued twice: once in a transaction that was aborted"
        for place, offset in self.verifier.state.offsets().items():
            committed = self.group.offsets.get(place, offset if self.offsets_expired else None)
            if committed != offset and not place[0].endswith(".rekeyed"):
                yield f"wrong group offset: {place} has {committed}, and {offset} in the state"


# What happens to the cluster and the deployment between calls. Each returns False if it could not.


def resize(run):
    run.size = run.random.choice([size for size in (1, 2, 3) if size != run.size])


def kill_every_agent(run):
    for agent in run.running:
        agent.kill()


def lose_every_broker(run):
    seconds = run.random.choice(_SECONDS[:-2])
    for agent in run.running:
        agent.disconnect(seconds)


def lose_the_registry(run):
    run.registry_is_down = True
    run.scheduler.after(run.random.uniform(1, 10), lambda: setattr(run, "registry_is_down", False))


def edit_the_config(run):
    """No edit changes what an event amounts to, since agents take it up at different moments."""
    experiments = run.sections["experiments"]
    name = run.random.choice(list(experiments))
    experiments[name] = experiments[name] | {"warm_up": run.random.randrange(50)}
    if run.random.random() < 0.2:
        experiments["added"] = {"arms": ARMS} | run.sections["defaults"]
    run.sections["kafka"]["session_timeout"] = run.random.choice(["2s", "3s", "10s"])
    for agent in run.running:
        agent.reload()


def add_a_partition(run):
    name = run.random.choice(["rewards", "requests", "decisions", "dead-letters"])
    run.broker.add_partitions(f"{PREFIX}.{name}")


def compact(run):
    for log in run.topic("snapshots").logs:
        log.compact(run.random.choice([log.end, run.random.randint(0, log.end)]))


def expire_what_was_read(run):
    for (topic, number), offset in run.group.offsets.items():
        if not topic.endswith(".snapshots"):
            run.broker.log((topic, number)).delete_before(offset)


def expire_the_offsets(run):
    """Not beside damage: with both, an agent cannot prove the state exact, and rightly stops."""
    if any(_is_damaged(log) for log in run.topic("snapshots").logs):
        return False
    run.group.offsets.clear()
    run.offsets_expired = True


def damage_a_snapshot(run):
    """Flips a bit in a partition's newest snapshot, if a sound one precedes it. The owner dies."""
    number = run.random.randrange(len(logs := run.topic("snapshots").logs))
    snapshots = _snapshots(log := logs[number])
    if len(snapshots) < 2 or _is_damaged(log) or log.stable < log.end:
        return False
    if (f"{PREFIX}.snapshots", number) not in run.group.offsets:
        return False
    log.damage(run.random.choice(snapshots[-1]))
    for agent in run.running:
        if number in agent.homes:
            agent.kill()


def _snapshots(log):
    """The offsets of each committed full snapshot."""
    snapshots = []
    for entry in log.history:
        if entry.is_committed and (frame := frame_of(entry.value)).full:
            snapshots += [[]] * (frame.part == 0)
            snapshots[-1].append(entry.offset)
    return snapshots


def _is_damaged(log):
    """Whether either of the two snapshots that recovery may need is."""
    return any(offset in log.damaged for each in _snapshots(log)[-2:] for offset in each)


UPSETS = [
    resize,
    kill_every_agent,
    lose_every_broker,
    lose_the_registry,
    edit_the_config,
    add_a_partition,
    compact,
    expire_what_was_read,
    expire_the_offsets,
    damage_a_snapshot,
]
