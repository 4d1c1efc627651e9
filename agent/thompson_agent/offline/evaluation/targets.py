"""The policies that can be evaluated, and the weight that each gives to a logged decision."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Floats
from thompson_agent.core.errors import InputError
from thompson_agent.core.refusals import suggestion
from thompson_agent.offline.evaluation.history import Pull

LEARNED = "learned"


class Target(NamedTuple):
    """A policy as the user wrote it. With neither field set, its text says all."""

    text: str
    shares: dict[str, float] | None = None
    column: str | None = None


def parse_target(text: str) -> Target:
    """Raises ValueError."""
    kind, colon, rest = text.partition(":")
    if text in ("uniform", "each", LEARNED):
        return Target(text)
    if colon and kind == "column" and rest:
        return Target(text, column=rest)
    if colon and kind == "always":
        return Target(text, {rest: 1.0})
    shares: dict[str, float] = {}
    for part in text.split(","):
        arm, equals, number = (each.strip() for each in part.rpartition("="))
        try:
            share = float(number) if equals else math.nan
        except ValueError:
            share = math.nan
        if not 0 <= share <= 1 or arm in shares:
            raise ValueError(
                f"{text!r} is none of uniform, each, learned, always:ARM, column:NAME, "
                "or shares of distinct arms such as a=0.7,b=0.3"
            )
        shares[arm] = share
    total = sum(shares.values())
    if abs(total - 1) > 0.011:
        raise ValueError(f"the shares in {text!r} add up to {total:g}, not 1")
    return Target(text, {arm: share / total for arm, share in shares.items()})


def columns_of(targets: Sequence[Target]) -> list[str]:
    """The columns that `Pull.targets` must hold, in order."""
    return [target.column for target in targets if target.column]


def weights_of(targets: Sequence[Target], pulls: list[Pull]) -> Iterator[tuple[str, Floats]]:
    """Each policy's name and its weights, of which at least one is above 0."""
    index: dict[str, int] = {}
    arms = np.array([index.setdefault(pull.arm, len(index)) for pull in pulls])
    logged = np.array([pull.probability for pull in pulls])
    for text, shares, column in targets:
        if column:
            place = columns_of(targets).index(column)
            probabilities = np.array([pull.targets[place] for pull in pulls])
            if probabilities.max() < 1e-30:
                raise InputError(f"{column} is 0 for every decision, so the log says nothing of it")
            yield text, probabilities / logged
        elif shares:
            if unseen := [arm for arm, share in shares.items() if share and arm not in index]:
                raise InputError(
                    f"{text}: no decision that counts played {unseen[0]!r}"
                    f"{suggestion(unseen[0], index)}"
                )
            yield text, np.array([shares.get(arm, 0.0) for arm in index])[arms] / logged
        elif text == "uniform":
            yield text, 1 / len(index) / logged
        else:
            for arm in sorted(index, key=lambda arm: (len(arm) if arm.isdecimal() else 0, arm)):
                yield f"always:{arm}", (arms == index[arm]) / logged
