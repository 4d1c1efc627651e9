"""The whole config."""

from typing import Annotated, Literal, Self

from pydantic import Field, StringConstraints, model_validator

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.config.http import HttpSettings
from thompson_agent.config.inputs import InputMapping, SharedInput
from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.config.schema_registry import RegistrySettings
from thompson_agent.config.serve import ServeSettings
from thompson_agent.config.values import Section
from thompson_agent.core import limits

ExperimentName = Annotated[
    str, StringConstraints(max_length=limits.ID_LENGTH, pattern=r"^[^\x00-\x1f]+$")
]


class LogSettings(Section):
    """`[log]`"""

    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe level that is written."""
    format: Literal["json", "text"] = "json"
    """One JSON object a line, or plain text. Both go to standard error."""


class Config(Section):
    """The config of thompson-agent."""

    kafka: KafkaSettings = KafkaSettings()
    schema_registry: RegistrySettings = RegistrySettings()
    http: HttpSettings = HttpSettings()
    serve: ServeSettings = ServeSettings()
    log: LogSettings = LogSettings()
    defaults: ExperimentSettings = ExperimentSettings()
    experiments: dict[ExperimentName, ExperimentSettings] = Field(
        default_factory=dict, max_length=limits.EXPERIMENTS
    )
    inputs: tuple[SharedInput, ...] = ()

    @property
    def input_topics(self) -> list[str]:
        """Every topic that events are read from."""
        names = self.kafka.names
        mapped = (each.topic for each in self._every_input())
        return list(dict.fromkeys([names.rewards, names.requests, *filter(None, mapped)]))

    @property
    def reads_contexts(self) -> bool:
        """Whether any experiment's model does, or that of one which an event creates would."""
        every = self.defaults, *self.experiments.values()
        return any(each.traits.reads_contexts for each in every)

    def settings_for(self, experiment: str) -> ExperimentSettings:
        """An experiment that the config does not name has the defaults."""
        return self.experiments.get(experiment, self.defaults)

    def inputs_of(self, topic: str) -> list[InputMapping]:
        """The mappings that read a topic, whether they are an experiment's own or shared."""
        rewards = self.kafka.names.rewards
        return [each for each in self._every_input() if (each.topic or rewards) == topic]

    def _every_input(self) -> list[InputMapping]:
        return [*(each for home in self.experiments.values() for each in home.inputs), *self.inputs]

    @model_validator(mode="after")
    def _agree(self) -> Self:
        names = self.kafka.names
        topics = [*self.input_topics, *names[2:]]
        if shared := next((topic for topic in topics if topics.count(topic) > 1), None):
            raise ValueError(f"topic {shared!r} has two roles; each needs a topic of its own")
        if self.defaults.inputs:
            raise ValueError(
                "defaults.inputs: an input belongs under one experiment, or in [[inputs]]"
            )
        for name, settings in self.experiments.items():
            if not settings.arms:
                raise ValueError(f"experiments.{name}.arms: name at least one arm")
        return self
