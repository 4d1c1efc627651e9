"""Which arms each request allows, by its `eligible` and `exclude`."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from thompson_agent.core.arrays import Flags, Indices
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.refusals import suggestion
from thompson_agent.engine.catalogue import Catalogue

_MOST_FLAGS = 1 << 20


def is_restricted(requests: EventBatch) -> Flags:
    return requests.is_present("eligible") | requests.is_present("exclude")


def in_blocks(at: Indices, catalogue: Catalogue, size: int | None = None) -> Iterator[Indices]:
    """Cuts these requests into blocks: by default, such that `allowed_arms` takes little memory."""
    size = size or max(_MOST_FLAGS // max(len(catalogue), 1), 1)
    for start in range(0, len(at), size):
        yield at[start : start + size]


def allowed_arms(requests: EventBatch, catalogue: Catalogue) -> tuple[Flags, Indices]:
    """[request, active arm], and how many unknown arms each request names."""
    allowed = np.ones((len(requests), len(catalogue)), bool)
    allowed[requests.is_present("eligible")] = False
    unknown = np.zeros(len(requests), np.intp)
    for field, value in (("eligible", True), ("exclude", False)):
        if len(at := requests.present(field)):
            lists = requests.column(field)[at].tolist()
            slots = catalogue.slots_of(list(chain.from_iterable(lists)))
            owners, is_known = at.repeat(list(map(len, lists))), slots >= 0
            allowed[owners[is_known], slots[is_known]] = value
            unknown += np.bincount(owners[~is_known], minlength=len(requests))
    is_all_active = len(catalogue.active) == len(catalogue)
    return allowed if is_all_active else allowed[:, catalogue.active], unknown


def why_none(eligible: list[str] | None, catalogue: Catalogue) -> str:
    if not len(catalogue.active):
        return "every arm is retired"
    if eligible and catalogue.slots.keys().isdisjoint(eligible):
        nearest = suggestion(eligible[0], catalogue.slots)
        return f"eligible names no known arm, such as {eligible[0]!r}{nearest}"
    return "every eligible arm is retired or excluded"
