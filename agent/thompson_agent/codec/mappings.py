"""One `[[inputs]]` table: which records it takes, and the events that it makes of them."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence

from thompson_agent.codec.event import LISTS, TYPES
from thompson_agent.codec.fields import Record, is_set
from thompson_agent.codec.paths import ABSENT, Finder, finder
from thompson_agent.config.inputs import FEATURE, FIELDS, InputMapping
from thompson_agent.config.root import Config
from thompson_agent.core.names import EVERY_EXPERIMENT, as_name


class Mapping:
    def __init__(
        self, name: str, topic: str, settings: InputMapping, experiments: Sequence[str] | None
    ) -> None:
        """`experiments` are those that it always feeds, or None if each record names its own."""
        self.name, self.topic, self.type = name, topic, settings.type
        self.experiments = experiments
        self.where = {
            path: [comparable(each) for each in (value if isinstance(value, tuple) else [value])]
            for path, value in settings.where.items()
        }
        """The values that it takes at each path."""
        self.identity = topic + _canonical({path: each[0] for path, each in self.where.items()})
        """Tells this input's event ids from those of others. It outlasts edits to `fields` and
        `values`, and additions to a list in `where`."""
        self._content = _canonical([self.where, settings.fields, settings.values])

        self._fixed: Record = {**settings.values, "type": settings.type}
        self._renamed = {field: path for field, path in settings.fields.items() if path}
        given = {*settings.fields, *settings.values}
        self._features = sorted(field for field in given if field.startswith(FEATURE))
        if self._features:
            given.add("context")
        if experiments is not None:
            self._fixed["experiment"] = experiments[0] if len(experiments) == 1 else [*experiments]
            given.add("experiment")
        if given & {"reward", "decision_id"}:
            given |= {"trials", "successes"}
        elif given & {"trials", "successes"}:
            given |= {"reward", "decision_id"}
        # A field that is not mentioned is read under its own name; an empty path leaves it out.
        self._unmentioned = frozenset({"experiment", *FIELDS[settings.type]} - given)
        self._finders = [(field, _field_finder(field, at)) for field, at in self._renamed.items()]
        self._guesses_unit = settings.type == "reward" and "unit" in self._unmentioned
        self.guesses_reward = settings.type == "impression" and "reward" in self._unmentioned

    def lengthen_identity(self) -> None:
        """Adds all of its settings, for an input that could not be told from another."""
        self.identity += self._content

    def claims(self, record: Record) -> bool:
        """On the agent's own topics: whether the record is foreign, not an ordinary event."""
        if not is_set(record, "experiment"):
            return True
        if record.get("type") == "identify" and is_set(record, "previous_unit"):
            # Other tools have this type too, so an input's `where` may well match it.
            return False
        is_ours = self.experiments is None or comparable(record["experiment"]) in self.experiments
        if not is_ours and "experiment" not in self.where:
            return False
        if record.get("type") in TYPES and record["type"] != self.type:
            return "type" in self.where
        moved = (path for field, path in self._renamed.items() if path != field)
        return bool(self.where.keys() - {"experiment"}) or _has_any(record, moved)

    def reads(self, record: Record) -> bool:
        """Whether any path of its `fields` or its `where` leads somewhere in the record."""
        return _has_any(record, (*self._renamed.values(), *self.where))

    def translate(self, record: Record) -> Record:
        """The event. Its `experiment` may be a list."""
        event = self._fixed.copy()
        for field in self._unmentioned.intersection(record):
            event[field] = record[field]
        for field, look_up in self._finders:
            if (value := look_up(record)) is not ABSENT:
                event[field] = value
        if self._features:
            event["context"] = {
                at.removeprefix(FEATURE): event.pop(at, None) for at in self._features
            }
        if self._guesses_unit and "unit" in event and is_set(event, "arm"):
            # This may be a currency or a weight, and the reward can be counted without it.
            del event["unit"]
        return event

    def explain(self, message: str) -> str:
        """Adds, to a refusal's message, where the fields that it starts with were looked for."""
        words = message.split()[:3]
        if "or a unit" in message:
            words.append("unit")
        places = [f"{field} from {path}" for field, path in self._renamed.items() if field in words]
        if "experiment" in words and "experiment" in self._unmentioned:
            return f"{message} (give {self.name} an experiment in its fields or its values)"
        return f"{message} ({self.name}{' reads ' if places else ''}{', '.join(places)})"


def mappings_of(config: Config) -> list[Mapping]:
    rewards = config.kafka.names.rewards
    mappings = [
        Mapping(f"experiments.{name}.inputs[{index}]", each.topic or rewards, each, [name])
        for name, settings in config.experiments.items()
        for index, each in enumerate(settings.inputs)
    ]
    for index, shared in enumerate(config.inputs):
        names = shared.experiments
        names = tuple(config.experiments) if names == (EVERY_EXPERIMENT,) else names
        mappings.append(Mapping(f"inputs[{index}]", shared.topic or rewards, shared, names))
    _tell_twins_apart(mappings)
    return mappings


def _tell_twins_apart(mappings: list[Mapping]) -> None:
    """Where two inputs of one experiment would have the same identity, all their settings count."""
    alike = Counter((each.type, each.identity) for each in mappings)
    # The empty name stands for the experiments that records name.
    feeding = Counter(
        (each.type, each.identity, name) for each in mappings for name in each.experiments or [""]
    )
    for each in mappings:
        key = each.type, each.identity
        if each.experiments is None or feeding[*key, ""]:
            has_twin = alike[key] > 1
        else:
            has_twin = any(feeding[*key, name] > 1 for name in each.experiments)
        if has_twin:
            each.lengthen_identity()


def comparable(value: object) -> str | None:
    """Text, so that 7 matches "7" as it does in names, and a CSV cell can match at all."""
    if type(value) is str:
        return value.lower() if len(value) < 6 and value.lower() in ("true", "false") else value
    if type(value) is list and len(value) == 1 and type(value[0]) is not list:
        return comparable(value[0])
    return as_name(value) or (str(value) if type(value) in (int, float) else None)


def _field_finder(field: str, path: str) -> Finder:
    look_up = finder(path)
    if "[?" not in path or field in LISTS or field == "experiment":
        return look_up

    def first_match(record: Record) -> object:
        # A filter gives a list of all that match.
        found = look_up(record)
        return (found[0] if found else ABSENT) if type(found) is list else found

    return first_match


def _has_any(record: Record, paths: Iterable[str]) -> bool:
    return any(finder(path)(record) is not ABSENT for path in paths)


def _canonical(value: object) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"))
