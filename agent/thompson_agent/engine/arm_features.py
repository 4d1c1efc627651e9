"""The features that an `arms` event or the config gives to arms, for a model that reads them."""

from collections.abc import Collection, Mapping

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.contexts import Context
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.models import model_class
from thompson_agent.models.protocol import RewardModel

Features = Mapping[str, Context]
"""By arm."""


def checked_features(
    settings: ExperimentSettings,
    catalogue: Catalogue,
    add: Collection[str],
    given: Features | str | None,
    model: RewardModel | None = None,
) -> Features:
    """The features to apply with these new arms, to this model or a new one. Raises `Refusal`.

    `given` is as in an `EventBatch`. A model that reads no features ignores it, whatever it holds.
    """
    if not settings.traits.reads_contexts:
        return {}
    if isinstance(given, str):
        raise Refusal(Reason.INVALID, given)
    after = dict(zip(catalogue.slots, catalogue.features(catalogue.known), strict=True))
    after |= {name: after.get(name, {}) for name in add}
    for name in (given := given or {}):
        if name not in after:
            raise Refusal(Reason.UNKNOWN_ARM, f"in features, {catalogue.why_unknown(name)}")
    model = model or model_class(settings)(settings, {})
    model.check_arms(after | dict(given), catalogue.slots)
    return given


def edited_features(before: ExperimentSettings, after: ExperimentSettings) -> Features:
    """Those that an edit of the config has changed, or taken away."""
    old, new = before.features, after.features
    return {arm: new.get(arm, {}) for arm in after.arms if old.get(arm) != new.get(arm)}
