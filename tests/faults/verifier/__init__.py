"""Judges a deployment by its config and its topics alone. It imports nothing of the product."""

import time
from typing import NamedTuple

from tests.faults.verifier.inputs import History
from tests.faults.verifier.output_checks import output_findings
from tests.faults.verifier.state import State, opened
from tests.faults.verifier.state_checks import StateChecks
from tests.faults.verifier.topics import INPUTS, OUTPUTS, PATIENCE, Archive
from tests.faults.verifier.weights import plain_posteriors, posterior_findings


class Verdict(NamedTuple):
    findings: list[str]
    events: int
    decisions: int
    dead_letters: int


class Verifier:
    def __init__(self, config, archive=None, clock=time):
        """`config` is the agents' TOML as a dict. A simulation brings its own archive and clock."""
        self.config, self.state, self._clock = config, State(), clock
        self._formats, kafka = set(), config["kafka"]
        self.archive = archive or Archive(kafka["bootstrap_servers"], kafka["topic_prefix"])

    def verify(self):
        """Waits until the agents are done with the input, which must have stopped, and judges."""
        deadline = self._clock.monotonic() + PATIENCE
        self.archive.catch_up(*INPUTS)
        # A state that has forked may never look finished.
        while (unfinished := self._unfinished()) and not self._forks():
            if self._clock.monotonic() > deadline:
                raise TimeoutError(f"the agents did not finish: {unfinished}")
            self._clock.sleep(0.3)
        self.archive.catch_up(*OUTPUTS)
        return self.judge(self.archive.records, self.state.experiments())

    def judge(self, records, stored):
        """`records` are the topics', and `stored` is the state of each experiment."""
        history, forks = History(self.config, records), self._forks()
        findings = [*forks, *output_findings(history)]
        for name in stored.keys() ^ history.rules.settings.keys():
            findings.append(f"experiment is only in the state or only in the input: {name}")
        # The cells of a state that has forked may not fit together.
        for name in () if forks else sorted(stored.keys() & history.rules.settings.keys()):
            findings += StateChecks(history, name, stored[name], self._formats).findings()
        return Verdict(findings, len(history.events), len(history.decisions), len(history.letters))

    def verify_posteriors(self, others):
        """Returns the findings in the latest allocations, which may take a while to catch up.

        `others` are the posteriors of the experiments whose weights are fitted.
        """
        deadline = self._clock.monotonic() + PATIENCE
        wanted = others | plain_posteriors(self.state.experiments())
        while True:
            self.archive.catch_up("allocations")
            findings = list(posterior_findings(self.archive.records["allocations"], wanted))
            if not findings or self._clock.monotonic() > deadline:
                return findings
            self._clock.sleep(1)

    def catch_up(self):
        """Reads the state up to its end."""
        self.archive.catch_up("snapshots")
        self.state.add(self.archive.records.pop("snapshots", ()))
        self._formats.update(self.formats().values())

    def formats(self):
        return {name: each.format for name, each in self.state.experiments().items()}

    def _forks(self):
        return [each for home in self.state.homes.values() for each in home.findings]

    def _unfinished(self):
        """What the agents have yet to do. The state is read first: the rest can only be ahead."""
        records = self.archive.records
        self.catch_up()
        if not self.state.homes or not all(home.is_whole for home in self.state.homes.values()):
            return "the state is not whole"
        if waiting := [k for k, v in self.state.experiments().items() if v.is_waiting()]:
            return f"{waiting} are waiting"
        self.archive.catch_up("rekeyed")
        # A forwarded record with no events only carries a watermark.
        forwarded = [
            each for each in records["rekeyed"] if not opened(each.value).startswith(b"[[]")
        ]
        offsets = self.state.offsets()
        records["rekeyed"] = [each for each in forwarded if each.offset >= offsets.get(each[:2], 0)]
        for name in ("rekeyed", *INPUTS):
            for record in reversed(records[name]):
                if record.offset >= offsets.get(record[:2], 0):
                    return f"{record[:3]} is unread"
        return None
