"""How to read an existing topic whose producer knows nothing of the agent."""

from typing import Literal

from pydantic import Field

from thompson_agent.config.values import Section, TopicName


class InputMapping(Section):
    """`[[experiments.NAME.inputs]]`: events on a topic that belong to this experiment."""

    topic: TopicName | None = None
    """The topic. The rewards topic if unset."""
    type: Literal["reward", "impression", "request"] = "reward"
    """What its events are."""
    fields: dict[str, str] = Field(default_factory=dict)
    """Where each of the agent's fields is, such as `{arm = "item.id", reward = "click"}`."""
    values: dict[str, str | float] = Field(default_factory=dict)
    """Fields with a fixed value, such as `{reward = 1}` for a topic of clicks."""
    where: dict[str, str | int | bool] = Field(default_factory=dict)
    """Take only events with these values at these paths, such as `{page = "home"}`."""
