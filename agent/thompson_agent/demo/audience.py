"""Simulated visitors of one experiment: what they click, and the score so far."""

import random
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from thompson_agent.config.experiment import ExperimentSettings

_RECENT = 600
"""Visitors over whom the current share of traffic is taken."""


class Sale(NamedTuple):
    """From this visitor on, every rate is multiplied by `factor`, and there is one more arm."""

    starts_at: int
    factor: float
    new_arm: str


class Persona(NamedTuple):
    """The audience is one of several that visit a contextual experiment."""

    experiment: str
    context: dict[str, str]


class SimulatedAudience:
    def __init__(
        self,
        name: str,
        settings: ExperimentSettings,
        size: int,
        seed: int,
        sale: Sale | None = None,
        kind: Persona | None = None,
    ) -> None:
        """`size` visitors make a whole demo. They click at the settings' `true_means`."""
        self.name, self.settings, self.size = name, settings, size
        self.kind, self.experiment = kind, kind.experiment if kind else name
        self.sale, self.sale_is_on = sale, False
        self._before_sale = 0.0, 0.0, 0.0
        """The even split's clicks, the regret and the even split's regret when the sale began."""
        self._earlier_visits: Counter[str] = Counter()
        low, high = settings.reward_range
        means = sorted((settings.true_means or {}).items(), key=lambda item: -item[1])
        self._all_rates = {arm: (mean - low) / (high - low) for arm, mean in means}
        self.rates = {arm: rate for arm, rate in self._all_rates.items() if arm in settings.arms}
        """The click rate of each arm in play, the best first."""
        self.visits: Counter[str] = Counter()
        self.clicks: Counter[str] = Counter()
        self.recent: deque[str] = deque(maxlen=_RECENT)
        self._seed = seed
        self._luck: dict[str, random.Random] = {}

    def start_sale_if_due(self) -> str | None:
        """Returns the arm to add, once."""
        if self.sale is None or self.sale_is_on or self.visits.total() < self.sale.starts_at:
            return None
        self._before_sale, self._earlier_visits = self._expectations(), self.visits.copy()
        self.rates = {arm: rate * self.sale.factor for arm, rate in self._all_rates.items()}
        self.sale_is_on = True
        return self.sale.new_arm

    def visit(self, arm: str) -> bool:
        """Shows the arm to one visitor. True for a click."""
        if arm not in self._luck:
            # A stream for each arm, so that the timing of messages changes a run very little.
            self._luck[arm] = random.Random(f"{self._seed} {self.name} {arm}")
            if arm not in self.rates:  # An event has added it.
                rates = self.rates | {arm: self._all_rates.get(arm, 0.0)}
                self.rates = dict(sorted(rates.items(), key=lambda item: -item[1]))
        clicked = self._luck[arm].random() < self.rates[arm]
        self.visits[arm] += 1
        self.clicks[arm] += clicked
        self.recent.append(arm)
        return clicked

    def label(self, arm: str) -> str:
        return f"{self.name}: {arm}" if self.kind else arm

    def shares(self) -> Mapping[str, float]:
        """Each arm's share of the recent traffic."""
        counts = Counter(self.recent)
        return {arm: counts[arm] / max(len(self.recent), 1) for arm in self.rates}

    def score(self) -> "Score":
        best = max(self.rates.values())
        on_best = sum(share for arm, share in self.shares().items() if self.rates[arm] == best)
        return Score(self.visits.total(), self.clicks.total(), *self._expectations(), on_best)

    def _expectations(self) -> tuple[float, float, float]:
        visits, best = self.visits - self._earlier_visits, max(self.rates.values())
        even = sum(self.rates.values()) / len(self.rates)
        even_clicks, regret, even_regret = self._before_sale
        return (
            even_clicks + visits.total() * even,
            regret + sum(count * (best - self.rates[arm]) for arm, count in visits.items()),
            even_regret + max(visits.total() * (best - even), 0.0),
        )


class Score(NamedTuple):
    visitors: int
    clicks: int
    even_clicks: float
    """What an even split of as many visitors would expect."""
    regret: float
    """Clicks that the best arm would expect, less those that the arms shown would."""
    even_regret: float
    on_best: float
    """The share of recent traffic that went to a best arm."""

    @property
    def lift(self) -> float:
        return self.clicks / self.even_clicks - 1 if self.even_clicks else 0.0


def total(audiences: Sequence[SimulatedAudience]) -> Score:
    scores = [audience.score() for audience in audiences]
    visitors, clicks, even_clicks, regret, even_regret, _ = map(sum, zip(*scores, strict=True))
    on_best = sum(score.on_best * score.visitors for score in scores) / max(visitors, 1)
    return Score(visitors, clicks, even_clicks, regret, even_regret, on_best)
