"""What a demo plays: the built-in experiment, tests from a file, or those of a config."""

import random
from pathlib import Path
from typing import NamedTuple

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.config.root import Config
from thompson_agent.core.errors import ConfigError, InputError
from thompson_agent.demo.audience import Persona, Sale, SimulatedAudience
from thompson_agent.offline.rates import read_rates

BANNERS = {
    "free-shipping": 0.050,
    "ten-percent-off": 0.040,
    "new-arrivals": 0.034,
    "gift-ideas": 0.028,
    "last-chance": 0.020,
}


class Scene(NamedTuple):
    story: str
    audiences: list[SimulatedAudience]
    caveat: str = ""
    plain: SimulatedAudience | None = None
    """A copy of the one audience, for an experiment that ignores trends. It is not in the score."""

    @property
    def played(self) -> list[SimulatedAudience]:
        return [*self.audiences, self.plain] if self.plain else self.audiences

    @property
    def is_personal(self) -> bool:
        return self.audiences[0].kind is not None

    @property
    def size(self) -> int:
        return sum(audience.size for audience in self.audiences)


def banners(seconds: float, rate: int | None, seed: int) -> Scene:
    size = max(round(seconds * (rate or 1500)), 1)
    story = "Which banner gets the most clicks? The agent must learn it from the visitors."
    return Scene(story, [SimulatedAudience("banner", _experiment(BANNERS), size, seed)])


def sale(seconds: float, rate: int | None, seed: int) -> Scene:
    """Each visitor also comes to a second experiment, which counts plainly."""
    size = max(round(seconds * (rate or 1200)), 1)
    rates = {"free-shipping": 0.06, "gift-ideas": 0.042, "new-arrivals": 0.035, "last-chance": 0.02}
    event = Sale(starts_at=size // 2, factor=2, new_arm="gift-ideas")
    arms = tuple(arm for arm in rates if arm != event.new_arm)
    settings = _experiment(rates).model_copy(update={"arms": arms})
    plain = SimulatedAudience(
        "plain-counting", settings.model_copy(update={"trend": "none"}), size, seed, event
    )
    story = (
        f"Halfway, a sale doubles every rate, and {event.new_arm} joins. It is an ordinary banner, "
        "but has never had a slow day."
    )
    return Scene(story, [SimulatedAudience("sale", settings, size, seed, event)], plain=plain)


def personal(seconds: float, rate: int | None, seed: int) -> Scene:
    size = max(round(seconds * (rate or 1500) / 2), 1)
    tastes = {
        "phone": {"get-the-app": 0.08, "free-shipping": 0.045, "compare-models": 0.02},
        "laptop": {"get-the-app": 0.02, "free-shipping": 0.045, "compare-models": 0.08},
    }
    audiences = [
        SimulatedAudience(
            device, _experiment(rates), size, seed, kind=Persona("personal", {"device": device})
        )
        for device, rates in tastes.items()
    ]
    story = (
        "Visitors on phones and on laptops like different banners. One experiment must find each "
        "kind's own, from the context."
    )
    return Scene(story, audiences)


BUILT_IN = {"banners": banners, "sale": sale, "personal": personal}


def past_tests(path: Path, count: int, seconds: float, rate: int | None, seed: int) -> Scene:
    """A sample of the file's tests, each with the traffic that it really had if that fits."""
    tests = {name: arms for name, arms in read_rates(path).items() if len(arms) > 1}
    if not tests:
        raise InputError(f"{path} has no test with two or more arms")
    sample = random.Random(seed).sample(list(tests), min(count, len(tests)))
    traffic = {name: sum(arm.impressions for arm in tests[name]) for name in sample}
    scale = min(seconds * (rate or 12_000) / sum(traffic.values()), 1)
    audiences = []
    for name in sample:
        try:
            settings = _experiment({arm.arm: arm.rate for arm in tests[name]})
            Config(experiments={name: settings})
        except ValueError:
            raise InputError(
                f"{path}: test {name!r} has a control character in its id, or too many arms"
            ) from None
        audiences.append(
            SimulatedAudience(name, settings, max(round(traffic[name] * scale), 1), seed)
        )
    share = "their own traffic" if scale == 1 else f"{scale:.2g} of their traffic"
    story = f"{len(sample)} of the {len(tests):,} tests in {path.name}, at once, with {share}."
    caveat = "Observed rates overstate the gaps between arms, so the gain is flattered."
    return Scene(story, audiences, caveat)


def configured(config: Config, seconds: float, rate: int | None, seed: int) -> Scene:
    known = {name: each for name, each in config.experiments.items() if each.true_means}
    for name, each in known.items():
        if each.traits.learns_amounts:
            raise ConfigError(f'the visitors only click, but {name!r} has model = "{each.model}"')
    if not known:
        raise ConfigError(
            "no experiment in the config has true_means, which tell the visitors how often to "
            "click; add, for example, true_means = {a = 0.05, b = 0.03}"
        )
    size = max(round(seconds * (rate / len(known) if rate else 100)), 1)
    audiences = [SimulatedAudience(name, settings, size, seed) for name, settings in known.items()]
    return Scene("Visitors click at the config's true_means.", audiences)


def _experiment(rates: dict[str, float]) -> ExperimentSettings:
    return ExperimentSettings(arms=tuple(rates), true_means=rates, decide="on_request")
