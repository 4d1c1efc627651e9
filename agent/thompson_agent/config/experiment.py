"""The settings of one experiment."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from thompson_agent.config.inputs import InputMapping
from thompson_agent.config.models import MODELS, Traits
from thompson_agent.config.values import Duration, Name, PriorCount, Section
from thompson_agent.core import limits
from thompson_agent.core.contexts import as_context
from thompson_agent.core.observations import UNLIMITED
from thompson_agent.core.refusals import suggestion

if TYPE_CHECKING:
    ModelName = str
else:
    ModelName = Literal[*MODELS]


class ExperimentSettings(Section):
    """`[experiments.NAME]`, and `[defaults]` for experiments that events create."""

    arms: tuple[Name, ...] = Field(default=(), max_length=limits.ARMS)
    """The arms. `arms` events add and retire more."""
    decide: Literal["on_reward", "on_request"] = "on_reward"
    """`on_reward` also publishes a decision for each reward; `on_request` only answers requests."""
    in_flight: int = Field(default=1, ge=1, le=limits.COUNT)
    """How many decisions `on_reward` keeps open at a time."""
    feedback: Literal["explicit", "implicit"] = "explicit"
    """`explicit` needs a reward for each outcome. Under `implicit`, a silent window is a 0."""
    window: Duration = Field(default="10m")  # type: ignore[assignment]
    """How long a decision waits for its reward, and a reward for its decision."""
    grace: Duration | None = None
    """How long a decision is remembered after its window closes. One more window if unset."""
    wait_for_window: bool = False
    """With implicit feedback, learn from a decision only once its window has closed."""
    combine: Literal["first", "max", "sum"] = "first"
    """Whether a decision with several rewards earns the `first`, the `max` or their `sum`."""
    trial: Literal["decision", "unit"] = "decision"
    """A trial is each `decision`, or all of a `unit`'s views within a window of the first, which
    count for that view's arm."""
    repeat_window: Duration = Field(default="24h")  # type: ignore[assignment]
    """How long an `event_id` or `request_id` is remembered, so that a repeat is dropped."""
    model: ModelName = "bernoulli"
    """The reward model. `bernoulli` learns a rate of success, `value` the mean of any reward, and
    `contextual` a rate for each visitor's context."""
    features: dict[Name, dict[str, Any]] = Field(default_factory=dict)
    """Under `contextual`, what is known of each arm: `{a = {category = "shoes", price = 59}}`."""
    reward_range: tuple[float, float] = (0.0, 1.0)
    """The lowest and highest reward, which are rescaled to 0 and 1. `value` uses it to `clip`."""
    clip: bool = False
    """A reward outside `reward_range` counts as its nearer end, and is not refused."""
    prior: tuple[PriorCount, PriorCount] = (1.0, 1.0)
    """The Beta prior of each arm."""
    new_arm_prior: tuple[PriorCount, PriorCount] | Literal["fitted"] | None = None
    """The prior of an arm that is added later: given, or `fitted` to its siblings."""
    forget_retired: Duration = Field(default="30d")  # type: ignore[assignment]
    """How long a retired arm keeps its history."""
    half_life: Duration | None = None
    """The age, in event time, at which an observation counts half."""
    trend: Literal["shared", "none"] | None = None
    """`shared` compares arms within periods and positions, and `none` by plain counts. If unset,
    it is `shared` under `on_request` and `none` under `on_reward`."""
    position_weights: tuple[Annotated[float, Field(gt=0, le=1000)], ...] = Field(
        default=(), max_length=limits.SLATE
    )
    """How often each position of a slate is seen. If unset, `trend = "shared"` learns it."""
    min_probability: float = Field(default=0.0, ge=0, le=1)
    """A floor under the probability of every active arm."""
    warm_up: int = Field(default=0, ge=0)
    """Split evenly until every active arm has this many observations."""
    baseline: Name | None = None
    """Gain is measured over this arm, and not over an even split."""
    min_duration: Duration | None = None
    """No winner is called before the experiment has run this long, in event time."""
    reshape: float = Field(default=1.0, ge=0.01, le=10)
    """Scales each posterior's spread when deciding. Under 1 explores less."""
    segment_strength: float = Field(default=10.0, ge=0)
    """How much evidence on each arm a segment may borrow from the others, in successes."""
    allocation_interval: Duration = Field(default="1s")  # type: ignore[assignment]
    """The least time between two allocations of one segment."""
    max_segments: int = Field(default=1000, ge=0, le=65_000)
    """The most segments."""
    max_pending: int = Field(default=20_000_000, ge=1)
    """The most decisions remembered. Impressions have the same limit of their own."""
    max_held: int = Field(default=1_000_000, ge=1)
    """The most rewards waiting for their decision."""
    max_ids: int = Field(default=10_000_000, ge=1)
    """The most event and request ids remembered. Past it, the oldest are forgotten early. Links
    between the ids of units have the same limit of their own."""
    seed: int | None = Field(default=None, ge=0, lt=2**63)
    """Makes the draws repeatable. Decision ids stay unique."""
    true_means: dict[str, float] | None = None
    """Each arm's true mean reward, in a simulation. Turns on `bandit_true_regret_total`."""
    inputs: tuple[InputMapping, ...] = ()
    """Existing topics to read, and where their fields are."""

    @property
    def traits(self) -> Traits:
        return MODELS[self.model]

    @property
    def memory(self) -> int:
        """How long a decision is remembered in all."""
        return self.window + (self.grace or self.window)

    @property
    def has_refunds(self) -> bool:
        """Whether a negative reward in a sum takes back an earlier one, and is no outcome."""
        return self.reward_range[0] >= 0

    @property
    def amount_limits(self) -> tuple[float, float]:
        """The least and the most that one trial counts as, if the model `learns_amounts`.

        They always include 0, which is what silence and a refunded order earn. Stored settings do
        not say whether the default `reward_range` was given, so that range limits nothing.
        """
        low, high = self.reward_range
        if self.traits.learns_amounts and self.clip and (low, high) != (0, 1):
            return min(low, 0.0), max(high, 0.0)
        return UNLIMITED

    @property
    def compares_in_periods(self) -> bool:
        return self.trend == "shared" if self.trend else self.decide == "on_request"

    @field_validator("features")
    @classmethod
    def _plain_features(cls, features: dict[str, Any]) -> dict[str, Any]:
        return {arm: as_context(each, f"the features of {arm!r}") for arm, each in features.items()}

    @model_validator(mode="after")
    def _suit_the_model(self) -> Self:
        traits = self.traits
        if self.features and not traits.reads_contexts:
            suited = (f'"{name}"' for name, each in MODELS.items() if each.reads_contexts)
            raise ValueError(f"features needs model = {' or '.join(suited)}")
        if self.true_means is not None and traits.is_personal:
            raise ValueError(f"true_means gives an arm one mean; a {self.model} model has many")
        if len(self.arms) > traits.most_arms:
            raise ValueError(f"a {self.model} model has at most {traits.most_arms} arms")
        if unknown := [arm for arm in self.features if arm not in self.arms]:
            arm = unknown[0]
            raise ValueError(f"features names {arm!r}, which is no arm{suggestion(arm, self.arms)}")
        names = list(dict.fromkeys(name for each in self.features.values() for name in each))
        if len(names) > limits.FEATURES:
            name = names[limits.FEATURES]
            raise ValueError(f"the feature {name!r} is past the limit of {limits.FEATURES}")
        return self

    @model_validator(mode="after")
    def _agree(self) -> Self:
        low, high = self.reward_range
        if not 0 < high - low < float("inf"):
            raise ValueError(f"reward_range must rise, but is [{low:g}, {high:g}]")
        if len(set(self.arms)) < len(self.arms):
            twice = next(arm for arm in self.arms if self.arms.count(arm) > 1)
            raise ValueError(f"arms names {twice!r} twice")
        if not limits.fits_allocation(self.arms):
            raise ValueError(f"the names of the arms take more than {limits.RECORD_BYTES} bytes")
        if self.min_probability * len(self.arms) > 1 + 1e-9:
            raise ValueError(
                f"min_probability {self.min_probability:g} for each of {len(self.arms)} arms "
                "adds up to more than 1"
            )
        if self.in_flight > self.max_pending:
            raise ValueError("in_flight is more than max_pending")
        for arm, mean in (self.true_means or {}).items():
            if not self.traits.learns_amounts and not low <= mean <= high:
                raise ValueError(f"true_means: {arm!r} is {mean:g}, outside [{low:g}, {high:g}]")
        if self.arms and self.baseline and self.baseline not in self.arms:
            raise ValueError(
                f"baseline {self.baseline!r} is not among the arms"
                f"{suggestion(self.baseline, self.arms)}"
            )
        for arm in self.arms:
            if self.true_means is not None and arm not in self.true_means:
                raise ValueError(f"true_means lacks {arm!r}{suggestion(arm, self.true_means)}")
        return self
