"""Sorts the messages of a log into the history of each experiment.

Leaving a record out can bias an estimate, so a bad one stops the run unless it is known that the
agent refused it too, or the user has said to skip such records.
"""

import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from thompson_agent.codec import fields
from thompson_agent.codec.contexts import read_contexts
from thompson_agent.codec.decoder import Decoder
from thompson_agent.codec.fields import Record, invalid, is_set
from thompson_agent.codec.paths import ABSENT, find
from thompson_agent.config.root import Config
from thompson_agent.config.values import HOUR
from thompson_agent.core.batch import UNSTAMPED, EventBatch, Kind, Messages
from thompson_agent.core.contexts import Context
from thompson_agent.core.errors import InputError
from thompson_agent.core.events import Source
from thompson_agent.core.grouping import groups, numbered
from thompson_agent.core.names import EVERY_EXPERIMENT, as_name
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.kafka.schema_registry import registry_of
from thompson_agent.models import model_class
from thompson_agent.offline.evaluation.history import ExperimentLog, Pull
from thompson_agent.offline.evaluation.joining import LoggedLinks
from thompson_agent.offline.evaluation.targets import LEARNED, Target, columns_of
from thompson_agent.offline.readers.headings import column_key

MOST_RECORDS = 10_000_000
"""Decisions and rewards, all of which are held in memory."""
LEAST_PROBABILITY = 1e-100
"""Below this, the square of a weight could overflow."""

_OUTPUTS = ("decision", "slate", "allocation")
_NO_PROBABILITY = (
    "probability is missing; every decision needs the probability with which its arm was chosen"
)

_Entry = tuple[Record, Source]
"""A record of the log, and where it is from."""


class LogCollector:
    def __init__(
        self,
        config: Config,
        *,
        from_files: bool,
        experiment: str | None,
        since: int | None,
        overrides: Mapping[str, Any],
        targets: Sequence[Target],
        skip_invalid: bool,
    ) -> None:
        # For `learned`, every experiment is read as a contextual one, so that contexts are kept.
        self._learns = Target(LEARNED) in targets
        overrides = {**overrides, **({"model": "contextual"} if self._learns else {})}
        self.config = config = _overridden(config, overrides)
        self._from_files, self._own_topics = from_files, config.kafka.names
        self.histories: dict[str, ExperimentLog] = {}
        self.others: set[str] = set()
        """Experiments in the log that were not asked for."""
        self.skipped = 0
        self.first_skipped = ""
        self.decoder = Decoder(config, registry_of(config))
        self._only, self._skip_invalid = experiment, skip_invalid
        self._target_columns = columns_of(targets)
        # Earlier records are not held. The margin is for a reward whose clock runs behind.
        self._from = UNSTAMPED if since is None else since - HOUR
        self._records = 0
        self._links: defaultdict[str, LoggedLinks] = defaultdict(dict)
        self._bad_rows: dict[str, tuple[Source, str]] = {}

    def take(self, topic: str, sources: Iterable[Source]) -> None:
        """Takes messages of a topic, or of a file that is read as that topic."""
        entries = []
        for source in sources:
            for raw, part in self.decoder.split(source.value or b"", topic):
                try:
                    if isinstance(part, Refusal):
                        raise part
                    alone = source._replace(value=raw)
                    entries += [(each, alone) for each in self._events_in(part, topic)]
                except Refusal as refusal:
                    self.refuse(source, refusal.message)
        # The offsets lead from each event back to its entry.
        origins = [source._replace(offset=number) for number, (_, source) in enumerate(entries)]
        records = [record for record, _ in entries]
        events, refused, _, _ = self.decoder.decode_records(records, Messages.of(topic, origins))
        # Where several mappings read one record, it is enough that one of them can.
        usable = set(events.offset.tolist()) if refused else set()
        for letter in refused:
            if letter.source.offset not in usable:
                _, source = entries[letter.source.offset]
                self.refuse(source, letter.message)
        self._add_links(events.where(events.is_present("previous_unit")))
        events = events.where(events.kind <= (Kind.REQUEST if self._learns else Kind.IMPRESSION))
        names, numbers = numbered(events.experiment.tolist())
        for number, rows in groups(numbers):
            self._sort(names[number], events.take(rows), entries)

    def refuse(self, source: Source, message: str) -> None:
        """Stops the run at a bad record, or counts the record as skipped."""
        place = "line" if self._from_files else f"partition {source.partition}, offset"
        fault = f"{source.topic}, {place} {source.offset}: {message}"
        # The agent dead-letters the same events of a topic, but needs no probability.
        harmless = not self._from_files and message != _NO_PROBABILITY
        if not harmless and not self._skip_invalid:
            advice = "--skip-invalid leaves such records out, which can bias the estimates."
            if message == _NO_PROBABILITY:
                advice = (
                    f"If a file gives it another name, add --column probability=NAME.\n{advice}"
                )
            raise InputError(f"{fault}.\n{advice}")
        self.skipped += 1
        self.first_skipped = self.first_skipped or fault

    def finish(self) -> None:
        """Refuses a bad row of an experiment whose log turned out to have no separate decisions.

        Links for every experiment are shared out here if there was no config to name them.
        """
        for name in self.histories:
            self._links[name] |= self._links[EVERY_EXPERIMENT]
        for name, (source, message) in self._bad_rows.items():
            if not self.histories[name].has_decisions and not self._skip_invalid:
                self.refuse(source, message)

    def _events_in(self, record: Record, topic: str) -> list[Record]:
        """The agent's own decisions are read as impressions."""
        if topic not in self._own_topics or record.get("type") not in _OUTPUTS:
            return [record]
        if record["type"] == "allocation":
            return []
        positions = record.get("decisions") if record["type"] == "slate" else [{}]
        if type(positions) is not list or any(type(each) is not dict for each in positions):
            raise invalid(record, "decisions", "a list of objects")
        return [record | each | {"type": "impression"} for each in positions]

    def _sort(self, name: str, events: EventBatch, entries: list[_Entry]) -> None:
        """Puts one experiment's events into its history."""
        if self._only not in (None, name):
            self.others.add(name)
            return
        times = events.happened()
        if not len(events := events.where((times == UNSTAMPED) | (times >= self._from))):
            return
        self._count(len(events))
        if name not in self.histories:
            self.histories[name] = ExperimentLog(self.config.settings_for(name), self._links[name])
        history = self.histories[name]
        totals = int(np.count_nonzero(events.kind == Kind.TOTALS))
        history.left_out["totals, which name no decision"] += totals
        history.add_requests(events.where(events.kind == Kind.REQUEST))
        self._add_decisions(history, events.where(events.kind == Kind.IMPRESSION), entries)
        self._add_rewards(name, events.where(events.kind == Kind.REWARD), entries)

    def _count(self, records: int) -> None:
        self._records += records
        if self._records > MOST_RECORDS:
            raise InputError(
                f"the log has more than {MOST_RECORDS:,} decisions and rewards; "
                "choose one --experiment, or a later --since"
            )

    def _add_links(self, events: EventBatch) -> None:
        """A link holds however long before the evaluated period it was sent."""
        for name, *pair in zip(events.experiment, events.previous_unit, events.unit, strict=True):
            is_wanted = self._only in (None, name) or name == EVERY_EXPERIMENT
            if is_wanted and (link := tuple(pair)) not in self._links[name]:
                self._links[name][link] = None
                self._count(1)

    def _add_decisions(
        self, history: ExperimentLog, events: EventBatch, entries: list[_Entry]
    ) -> None:
        pulls, is_sound = [], np.ones(len(events), bool)
        for at, (number, *described) in enumerate(_described(events)):
            record, source = entries[number]
            try:
                pulls.append(self._pull(record, *described))
            except Refusal as refusal:
                self.refuse(source, refusal.message)
                is_sound[at] = False
        history.add_decisions(events.where(is_sound), pulls)

    def _add_rewards(self, name: str, events: EventBatch, entries: list[_Entry]) -> None:
        history, is_sound = self.histories[name], np.ones(len(events), bool)
        joins = events.is_present("decision_id") | events.is_present("unit")
        settings = history.settings
        for at, why in model_class(settings).check_rewards(settings, events.reward, joins):
            _, source = entries[events.offset[at]]
            self.refuse(source, f"{why}; see --reward-range")
            is_sound[at] = False
        events = events.where(is_sound)
        rows: list[Pull | None] = [None] * len(events)
        may_be_rows = self._from_files and not history.has_decisions
        for at, (number, arm, _, *rest) in enumerate(_described(events) if may_be_rows else ()):
            record, source = entries[number]
            if arm is not None:
                try:
                    rows[at] = self._pull(record, arm, _probability(record), *rest)
                except Refusal as refusal:
                    self._bad_rows.setdefault(name, (source, refusal.message))
        history.add_rewards(events, rows)

    def _pull(
        self,
        record: Record,
        arm: str,
        probability: float | None,
        time: int,
        segment: str | None,
        restricted: bool,
        position: int,
        context: Context | str | None,
    ) -> Pull:
        if not probability:
            raise Refusal(Reason.INVALID, _NO_PROBABILITY)
        if probability < LEAST_PROBABILITY:
            expected = f"at least {LEAST_PROBABILITY:g}"
            raise invalid({"probability": probability}, "probability", expected)
        targets = tuple(_target(record, column) for column in self._target_columns)
        segment = segment and sys.intern(segment)
        # A client marks each draw for a context, which is no limit on the arms.
        restricted &= not context
        pull = Pull(sys.intern(arm), probability, time, segment, restricted, targets, position)
        if not self._learns:
            return pull
        if context is None and record.get("type") != "impression" and is_set(record, "reward"):
            # A row that holds a whole decision is read as a reward, which has no context.
            (context,) = read_contexts("context", [record.get("context")])
        if isinstance(context, str):
            raise Refusal(Reason.INVALID, context)
        return pull._replace(context=context, request_id=as_name(record.get("request_id")))


def _overridden(config: Config, overrides: Mapping[str, Any]) -> Config:
    """The config with these settings changed in every experiment."""
    changed = {name: each.model_copy(update=overrides) for name, each in config.experiments.items()}
    defaults = config.defaults.model_copy(update=overrides)
    return config.model_copy(update={"experiments": changed, "defaults": defaults})


def _described(events: EventBatch) -> Iterable[tuple[Any, ...]]:
    """Each event's entry, and then the fields that a `Pull` takes from it."""
    columns = events.offset, events.arm, events.probability, events.happened(), events.segment
    more = events.restricted, events.position, events.context
    return zip(*(column.tolist() for column in (*columns, *more)), strict=True)


def _probability(record: Record) -> float | None:
    if not is_set(record, "probability"):
        return None
    probability = fields.as_number(record["probability"])
    if probability is None or not 0 < probability <= 1:
        raise invalid(record, "probability", "a number above 0 and at most 1")
    return probability


def _target(record: Record, column: str) -> float:
    value = record.get(column_key(column), find(record, column))
    probability = fields.as_number_or_truth(value)
    if probability is None or not 0 <= probability <= 1:
        found = {} if value is ABSENT else {column: value}
        raise invalid(found, column, "the policy's probability of the logged arm, from 0 to 1")
    return probability
