"""The reward models by name, each with the traits that it declares.

Code outside `models/` never asks which model an experiment has. It reads `settings.traits`. The
traits stand here, below the models, because the config's own rules depend on them.
"""

from typing import NamedTuple

from thompson_agent.core import limits


class Traits(NamedTuple):
    learns_amounts: bool = False
    """It learns the mean of rewards of any size, in their own units, and a success is a reward
    above 0. Otherwise it learns a rate, of rewards that are rescaled from `reward_range`."""
    reads_contexts: bool = False
    """It reads the `context` of requests and impressions, and the `features` of arms."""
    is_personal: bool = False
    """Each visitor has probabilities of their own, so an arm has no one mean and cannot be proven
    the winner. One policy serves every segment."""
    needs_decisions: bool = False
    """It learns from what was kept with each decision. So it takes no totals and no reward that
    names only an arm, and it is told of open decisions one by one, not as sums for each arm."""
    most_arms: int = limits.ARMS


MODELS = {
    "bernoulli": Traits(),
    "value": Traits(learns_amounts=True),
    "contextual": Traits(
        reads_contexts=True,
        is_personal=True,
        needs_decisions=True,
        most_arms=limits.CONTEXTUAL_ARMS,
    ),
}
"""The model of each name is `MODEL` in the module of that name under `models/`."""
