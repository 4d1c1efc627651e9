"""Applying a command: an `arms` or `control` event. It may create or delete its experiment."""

from typing import Any

from thompson_agent.config.root import Config
from thompson_agent.core import limits
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.refusals import Reason, Refusal, suggestion
from thompson_agent.core.tally import Outcome
from thompson_agent.engine.arm_features import checked_features
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.roster import Roster
from thompson_agent.engine.run import Step
from thompson_agent.engine.store.repeats import ids_of


def apply_command(
    roster: Roster, config: Config, event: EventBatch, watermark: int, step: Step
) -> None:
    """`event` is a batch of one."""
    (command,), ids = event.rows(), ids_of(event)
    name, kind = command["experiment"], command["kind"]
    experiment = roster.experiments.get(name)
    setup = experiment.setup if experiment else roster.deleted.get(name)
    is_repeat = setup is not None and any(setup.commands.has(each.digests)[0] for each in ids)
    if is_repeat or (experiment and len(experiment.seen.seen_in_format_1(event))):
        step.outputs.count(kind, Outcome.REPEAT)
        return
    try:
        if experiment is None and kind == Kind.ARMS and command.get("add"):
            _check_creation(roster, config, command)
            experiment = roster.create(name, watermark)
            experiment.configure(config.defaults, "event", step)
        if experiment is None:
            raise why_unknown(roster, config, name)
        arrival = int(experiment.arrivals(event, step.now)[0])
        if command.get("action") == "delete":
            if experiment.setup.origin == "config":
                message = (
                    f"experiment {name!r} is in the config; remove it there before deleting it"
                )
                raise Refusal(Reason.INVALID, message)
            experiment.end("it was deleted", step)
            roster.delete(name)
        elif experiment.setup.origin == "dormant":
            raise why_unknown(roster, config, name)
        else:
            experiment.apply_command(command, arrival, step)
    except Refusal as refusal:
        step.outputs.refuse(event, refusal.reason, refusal.message)
        return
    for each in ids:
        experiment.setup.commands.add(each.digests, arrival)
    step.outputs.count(kind, Outcome.APPLIED)


def why_unknown(roster: Roster, config: Config, name: str) -> Refusal:
    """For an event of an experiment that is dormant, or does not exist."""
    if name in roster.experiments:
        return Refusal(Reason.UNKNOWN_EXPERIMENT, f"experiment {name!r} has left the config")
    known = sorted(config.experiments.keys() | roster.experiments.keys())
    return Refusal(Reason.UNKNOWN_EXPERIMENT, f"no experiment {name!r}{suggestion(name, known)}")


def _check_creation(roster: Roster, config: Config, command: dict[str, Any]) -> None:
    """Raises the `Refusal` that the new experiment would, so that nothing is created for it."""
    if len(roster.experiments) >= limits.EXPERIMENTS:
        message = f"there are {limits.EXPERIMENTS} experiments, which is the limit"
        raise Refusal(Reason.LIMIT, message)
    catalogue = Catalogue({})
    catalogue.change(config.defaults.arms, (), None, 0)
    catalogue.check(command["add"], command.get("retire") or [], segments=1)
    catalogue.describe(config.defaults.features)
    checked_features(config.defaults, catalogue, command["add"], command.get("features"))
