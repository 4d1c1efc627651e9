"""A different best arm for each visitor: a logistic regression on the context, for every arm."""

from thompson_agent.models.contextual.model import ContextualModel

MODEL = ContextualModel
