"""Where a foreign log keeps the fields of an event."""

from dataclasses import dataclass, field

from thompson_agent.codec.fields import Record, is_set
from thompson_agent.codec.messages import has_event_fields
from thompson_agent.codec.paths import ABSENT, find
from thompson_agent.codec.spelling import field_of, respelled


@dataclass(frozen=True)
class Layout:
    columns: dict[str, str] = field(default_factory=dict)
    """The column or JSON path of each field that has another name. "" leaves the field out."""
    values: dict[str, str] = field(default_factory=dict)
    """Values for fields that a record lacks."""

    def __bool__(self) -> bool:
        return bool(self.columns or self.values)

    def filling(self, name: str, kind: object) -> str | None:
        """The value for a field that a record of this `type` lacks.

        `--set reward=1` is meant for the clicks. On an impression it would reward the view itself.
        """
        kind = kind or self.values.get("type")
        is_view = isinstance(kind, str) and kind.strip().lower() == "impression"
        return None if name == "reward" and is_view else self.values[name]

    def reads(self, record: Record) -> bool:
        """Whether an object is a record of its own, even if it holds a list of others."""
        paths = filter(None, self.columns.values())
        return has_event_fields(record) or any(find(record, path) is not ABSENT for path in paths)

    def apply(self, record: Record) -> Record:
        """The record with the fields added, so that its dead letter can be read as it is."""
        event = dict(respelled(record))
        for name, path in self.columns.items():
            value = find(record, path) if path else ABSENT
            if value is not ABSENT:
                event[name] = value
            elif not path:
                event = {key: each for key, each in event.items() if field_of(key) != name}
        for name in self.values:
            if not is_set(event, name):
                event[name] = self.filling(name, event.get("type"))
        return event
