"""What the service does: choose arms, take rewards and link ids. Nothing here waits for Kafka."""

from collections.abc import Collection
from http import HTTPStatus

from thompson_agent.client import Client, NoAllocation
from thompson_agent.codec.fields import invalid, shown
from thompson_agent.config.root import Config
from thompson_agent.core import limits
from thompson_agent.core.names import as_name
from thompson_agent.core.refusals import Reason, Refusal, suggestion
from thompson_agent.serve.bodies import Body
from thompson_agent.serve.rejection import Rejection
from thompson_agent.serve.rewards import RewardRules

_IDS = ("unit", "previous_unit")
KEYWORDS = (*_IDS, "segment", "context", "eligible", "exclude", "fallback", "slate")
"""The fields of a request to choose. The client checks their values."""


class Service:
    def __init__(self, client: Client, config: Config) -> None:
        self.client = client
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Takes the experiments' arms and rules from this config."""
        self._config, self._experiments = config, config.experiments
        self._rewards = RewardRules(config)

    def why_not_ready(self) -> str | None:
        """None once the allocations have been read, even if Kafka has gone away since."""
        if self.client.caught_up:
            return None
        fault = self.client.stats().fault
        return "the allocations have not been read" + (f": {fault}" if fault else "")

    def reads_context(self, experiment: str) -> bool:
        return self._config.settings_for(experiment).traits.reads_contexts

    def choose(self, experiment: str, body: Body) -> Body:
        """A decision or a slate, whose impressions are queued. Raises `Refusal` or `Rejection`."""
        keywords = _keywords(body, KEYWORDS)
        size = keywords.pop("slate", None)
        if "fallback" not in keywords and not self.client.knows(experiment):
            keywords["fallback"] = self._configured_arms(experiment, keywords)
        try:
            if size is None:
                return self.client.choose(experiment, **keywords)._asdict()
            slate = self.client.slate(experiment, size, **keywords)
        except NoAllocation:
            raise _no_arm(experiment) from None
        except (TypeError, ValueError) as error:
            raise Refusal(Reason.INVALID, str(error)) from None
        decisions = [
            {**decision._asdict(), "position": position, "estimated": slate.estimated}
            for position, decision in enumerate(slate, 1)
        ]
        return {"experiment": experiment, "decisions": decisions}

    async def reward(self, experiment: str, body: Body) -> Body:
        """Returns only if the reward is queued. Raises `Refusal` or `Rejection`."""
        self._check_known(experiment)
        if not self.client.report(await self._rewards.event(experiment, body)):
            raise _queue_full("reward")
        return {}

    def identify(self, experiment: str, body: Body) -> Body:
        """Like `reward`. With an empty name, the link is for every experiment of the config."""
        if experiment:
            self._check_known(experiment)
        ids: Body = dict.fromkeys(_IDS) | _keywords(body, _IDS)
        try:
            is_queued = self.client.identify(**ids, experiment=experiment or None)
        except (TypeError, ValueError) as error:
            raise Refusal(Reason.INVALID, str(error)) from None
        if not is_queued:
            raise _queue_full("identify event")
        return {}

    def _check_known(self, experiment: str) -> None:
        is_known = experiment in self._experiments or self.client.knows(experiment)
        # Until the allocations are read, an event may have created it. The agent then judges.
        if not is_known and self.client.caught_up:
            raise self._unknown(experiment)

    def _configured_arms(self, experiment: str, keywords: Body) -> Collection[str]:
        """The fallback of an experiment with no allocation, where the caller gave none.

        They are narrowed here because the client serves a whole fallback rather than no arm.
        """
        if experiment not in self._experiments:
            if why_not := self.why_not_ready():
                raise Rejection(HTTPStatus.SERVICE_UNAVAILABLE, "not_ready", why_not)
            raise self._unknown(experiment)
        arms = self._experiments[experiment].arms
        allowed = set(map(as_name, keywords.get("eligible", arms)))
        allowed -= set(map(as_name, keywords.get("exclude", ())))
        if left := [arm for arm in arms if arm in allowed]:
            return left
        raise _no_arm(experiment)

    def _unknown(self, experiment: str) -> Refusal:
        nearest = suggestion(experiment[: limits.ID_LENGTH], self._experiments)
        message = f"experiment {shown(experiment)} is not in the config and has no allocation"
        return Refusal(Reason.UNKNOWN_EXPERIMENT, message + nearest)


def _no_arm(experiment: str) -> Refusal:
    message = f"eligible and exclude leave no arm of {shown(experiment)}"
    return Refusal(Reason.NO_ELIGIBLE_ARM, message)


def _queue_full(what: str) -> Rejection:
    message = f"the queue to Kafka is full, and the {what} was not taken; send it again"
    return Rejection(HTTPStatus.SERVICE_UNAVAILABLE, "queue_full", message)


def _keywords(body: Body, fields: Collection[str]) -> Body:
    """The fields that are set. As in an event, null and empty text count as absent.

    An unknown field is refused, since a misspelt `exclude` would otherwise show a forbidden arm.
    """
    keywords = {}
    for field, value in body.items():
        if field not in fields:
            known = ", ".join(fields)
            raise Refusal(Reason.INVALID, f"unknown field {shown(field)}; the fields are {known}")
        if value is None or value == "":
            continue
        if field in ("eligible", "exclude") and not _are_names(value):
            raise invalid(body, field, "a list of arms")
        keywords[field] = value
    return keywords


def _are_names(value: object) -> bool:
    return type(value) is list and set(map(type, value)).isdisjoint((list, dict))
