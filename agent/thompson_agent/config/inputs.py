"""How to read an existing topic whose producer knows nothing of the agent."""

from typing import Any, ClassVar, Literal, Self

import jmespath
from jmespath.exceptions import JMESPathError
from pydantic import Field, field_validator, model_validator

from thompson_agent.config.values import Name, Section, TopicName
from thompson_agent.core.names import EVERY_EXPERIMENT, as_name
from thompson_agent.core.refusals import suggestion

_IDENTIFY = ("timestamp", "event_id", "unit", "previous_unit")
_COMMON = (*_IDENTIFY, "segment")

FIELDS = {
    "reward": ("arm", "decision_id", "reward", "trials", "successes", *_COMMON),
    "impression": (
        *("arm", "decision_id", "probability", "restricted", "fallback", "position", "reward"),
        *("context", "arm_count"),
        *_COMMON,
    ),
    "request": ("request_id", "count", "slate", "eligible", "exclude", "context", *_COMMON),
    "identify": _IDENTIFY,
}
"""The fields that a mapping can fill, for each type of event."""

FEATURE = "context."
"""The start of a field that is one feature of the context, such as `context.age`."""

_Wanted = str | int | bool


class InputMapping(Section):
    """`[[experiments.NAME.inputs]]`: events on a topic that belong to this experiment."""

    _MORE_FIELDS: ClassVar[tuple[str, ...]] = ()

    topic: TopicName | None = None
    """The topic. The rewards topic if unset."""
    type: Literal["reward", "impression", "request", "identify"] = "reward"
    """What its events are."""
    fields: dict[str, str] = Field(default_factory=dict)
    """The path of each of the agent's fields, such as `{arm = "item.id", reward = "click"}`."""
    values: dict[str, str | bool | int | float | tuple[Name, ...]] = Field(default_factory=dict)
    """Fields with a fixed value, such as `{reward = 1}` for a topic of clicks."""
    where: dict[str, _Wanted | tuple[_Wanted, ...]] = Field(default_factory=dict)
    """Take only records with these values at these paths: `{page = "home"}`, or any value of a
    list, as in `{event = ["buy", "subscribe"]}`."""

    @model_validator(mode="before")
    @classmethod
    def _plain_values(cls, table: Any) -> Any:
        """Says what is wrong with a condition, where pydantic would name one type of several."""
        where = table.get("where") if isinstance(table, dict) else None
        for path, value in where.items() if isinstance(where, dict) else ():
            if isinstance(value, dict):
                dotted = ".".join([path, *value][:2])
                raise ValueError(f'where.{path} is a table; quote a path with dots: "{dotted}"')
            if value == []:
                raise ValueError(f"where.{path} is an empty list, which nothing would match")
        return table

    @field_validator("fields", "values", mode="before")
    @classmethod
    def _dotted_features(cls, table: Any) -> Any:
        """TOML reads `context.age = …` as a table within the table."""
        if not isinstance(table, dict) or not isinstance(table.get("context"), dict):
            return table
        others = {name: each for name, each in table.items() if name != "context"}
        return others | {FEATURE + name: each for name, each in table["context"].items()}

    @model_validator(mode="after")
    def _known_fields(self) -> Self:
        known = (*FIELDS[self.type], *self._MORE_FIELDS)
        for name in (*self.fields, *self.values):
            if name == "experiment" and name not in known:
                raise ValueError("only a top-level [[inputs]] can set the experiment")
            is_feature = name.startswith(FEATURE) and "context" in known
            if is_feature and "context" in (*self.fields, *self.values):
                raise ValueError(f"give either context or its features, such as {name}")
            if name not in known and not is_feature:
                events = "identify events" if self.type == "identify" else f"{self.type}s"
                raise ValueError(f"{events} have no field {name!r}{suggestion(name, known)}")
            if name in self.fields and name in self.values:
                raise ValueError(f"{name} is in both fields and values")
        for name, value in self.values.items():
            if isinstance(value, tuple) and name not in ("experiment", "eligible", "exclude"):
                raise ValueError(f"values.{name} cannot be a list")
        return self

    @model_validator(mode="after")
    def _filters_parse(self) -> Self:
        """Checks only the paths that hold a filter, since any other could be a plain key."""
        for path in (*self.fields.values(), *self.where):
            try:
                if "[?" in path:
                    jmespath.compile(path)
            except JMESPathError as error:
                fault = str(error).splitlines()[0].removesuffix(", for expression:").rstrip(":")
                raise ValueError(f"{path!r} is not valid JMESPath: {fault}") from None
        return self


class SharedInput(InputMapping):
    """`[[inputs]]`: events on a topic, with `experiment` among the `fields` or the `values`."""

    _MORE_FIELDS = ("experiment",)

    @property
    def experiments(self) -> tuple[str, ...] | None:
        """Those that `values` names. None if each record names its own."""
        if (value := self.values.get("experiment")) is None:
            return None
        return value if isinstance(value, tuple) else (as_name(value) or "",)

    @model_validator(mode="after")
    def _names_experiments(self) -> Self:
        names = self.experiments
        if names in ((), ("",)) or self.fields.get("experiment") == "":
            raise ValueError(f'experiment must be a name, a list of names or "{EVERY_EXPERIMENT}"')
        return self
