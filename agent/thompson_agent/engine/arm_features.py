"""The features that an `arms` event or the config gives to the arms of a contextual experiment."""

from collections.abc import Collection, Mapping

from thompson_agent.bandit.contextual.features import FeatureMap
from thompson_agent.bandit.contextual.record_size import why_too_large
from thompson_agent.bandit.contextual.vocabulary import why_too_many
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.contexts import Context
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.engine.catalogue import Catalogue

Features = Mapping[str, Context]
"""By arm."""
_NO_FEATURES = FeatureMap()


def checked_features(
    settings: ExperimentSettings,
    catalogue: Catalogue,
    add: Collection[str],
    given: Features | str | None,
    visitors: FeatureMap = _NO_FEATURES,
) -> Features:
    """The features to apply with these new arms, to a model of this map. Raises `Refusal`.

    `given` is as in an `EventBatch`. Other models ignore it, whatever it holds.
    """
    if settings.model != "contextual":
        return {}
    if isinstance(given, str):
        raise Refusal(Reason.INVALID, given)
    after = dict(zip(catalogue.slots, catalogue.features(catalogue.known), strict=True))
    after |= {name: after.get(name, {}) for name in add}
    for name in (given := given or {}):
        if name not in after:
            raise Refusal(Reason.UNKNOWN_ARM, f"in features, {catalogue.why_unknown(name)}")
    if why := why_too_many(list((after | dict(given)).values()), visitors.width):
        raise Refusal(Reason.LIMIT, why)
    # Arms that it has already are never refused, so stored state always opens.
    if len(after) > len(catalogue.slots) and (why := why_too_large(after, visitors.features)):
        raise Refusal(Reason.LIMIT, f"{len(after)} arms, retired ones included, {why}")
    return given


def edited_features(before: ExperimentSettings, after: ExperimentSettings) -> Features:
    """Those that an edit of the config has changed, or taken away."""
    old, new = before.features, after.features
    return {arm: new.get(arm, {}) for arm in after.arms if old.get(arm) != new.get(arm)}
