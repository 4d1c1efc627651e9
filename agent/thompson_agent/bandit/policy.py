"""The rules that stand between Thompson Sampling and the arm that is served."""

from typing import NamedTuple


class Rules(NamedTuple):
    floor: float = 0.0
    paused_on: int | None = None
    """The place of the arm that everyone gets, among the arms that are drawn from."""
