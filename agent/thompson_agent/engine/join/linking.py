"""Taking in the links between ids: `identify` events, and the `previous_unit` of any other."""

import numpy as np

from thompson_agent.core import limits
from thompson_agent.core.batch import Kind
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.run import Run, Status, Step
from thompson_agent.engine.store.id_index import Digests
from thompson_agent.engine.store.links import Links


def record_links(run: Run, links: Links, step: Step) -> Digests:
    """Marks each identify event as applied, repeated or refused. Returns who has gained ids."""
    events, identifies = run.events, run.first_copies(run.open(Kind.IDENTIFY))
    at = events.present("previous_unit")
    at = at[run.still_open(at) & (at >= len(run.tickets))]  # A held reward has had its link taken.
    run.end(identifies, Status.APPLIED)
    if not len(at):
        return np.zeros((0, 2), np.uint64)
    pairs = events.previous_unit[at].tolist(), events.unit[at].tolist()
    persons, is_refused = links.link(*pairs, int(run.arrivals.max()))
    for index in at[is_refused].tolist():
        _refuse(run, index, step)
    return persons


def _refuse(run: Run, index: int, step: Step) -> None:
    """Any other event goes on without its link, which is refused as an identify event."""
    events = run.events
    ids = {name: getattr(events, name)[index] for name in ("experiment", "unit", "previous_unit")}
    why = (
        f"the link would give one person more than {limits.PERSON_IDS} ids, which is the limit; "
        "many people may be sharing one of the two"
    )
    if events.kind[index] == Kind.IDENTIFY:
        run.refuse_one(index, Reason.LIMIT, why)
    else:
        step.refuse_unsent(Kind.IDENTIFY, ids, run.arrivals.item(index), Reason.LIMIT, why)
