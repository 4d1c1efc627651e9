"""Reward models. Each is one module here, and one entry in `config.models.MODELS`."""

from importlib import import_module

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.models.protocol import RewardModel


def model_class(settings: ExperimentSettings) -> type[RewardModel]:
    found: type[RewardModel] = import_module(f"{__name__}.{settings.model}").MODEL
    return found
