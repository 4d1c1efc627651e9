"""`evaluate`: what another policy would have earned on logged decisions."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import orjson
from rich import box
from rich.console import Console
from rich.table import Table

from thompson_agent.bandit import checks
from thompson_agent.cli.layout_options import as_typed, input_topic, layout_options
from thompson_agent.cli.options import FILE
from thompson_agent.codec.timestamps import parse_timestamp
from thompson_agent.config.loading import load_config
from thompson_agent.config.root import Config
from thompson_agent.config.values import parse_duration
from thompson_agent.core.errors import InputError
from thompson_agent.core.printable import printable
from thompson_agent.core.refusals import suggestion
from thompson_agent.offline.evaluation import sources
from thompson_agent.offline.evaluation.collector import LogCollector
from thompson_agent.offline.evaluation.estimators import Estimate
from thompson_agent.offline.evaluation.history import Period
from thompson_agent.offline.evaluation.report import Report, evaluate
from thompson_agent.offline.evaluation.targets import LEARNED, Target, columns_of, parse_target
from thompson_agent.offline.layout import Layout
from thompson_agent.offline.readers.events import event_reader
from thompson_agent.offline.terminal import notify

_UNNAMED = "log"
"""The experiment of records that name none, when there is no config."""


def _policy(text: str) -> Target:
    return parse_target(as_typed(text))


def _instant(text: str) -> int:
    if (instant := parse_timestamp(text)) is None:
        raise ValueError(f"{text!r} is not a time such as 2026-01-31T12:00:00Z")
    return instant


def _confidence(level: float) -> float:
    if not 0.5 <= level <= 0.9999:
        raise ValueError(f"{level:g} is not from 0.5 to 0.9999")
    return level


def _checked(check: Callable[[Any], object]) -> Callable[..., object]:
    """The callback of an option whose numbers click has read."""

    def callback(_: click.Context, option: click.Parameter, given: object) -> object:
        try:
            return None if given is None else check(given)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    return callback


@click.command()
@click.option(
    "--policy",
    "targets",
    metavar="POLICY",
    multiple=True,
    default=["uniform"],
    type=_policy,
    help="uniform (the default), always:ARM, each (always, for each arm), a=0.7,b=0.3, "
    "column:NAME or learned (the contextual model). May be repeated.",
)
@click.option("--config", "config_path", type=FILE, help="The experiments' settings, and Kafka.")
@click.option(
    "--experiment",
    metavar="NAME",
    type=as_typed,
    help="Only this one. Fills records that name none.",
)
@click.option("--segment", metavar="NAME", type=as_typed, help="Only decisions for this segment.")
@click.option("--since", metavar="TIME", type=_instant, help="Only from this time.")
@click.option("--until", metavar="TIME", type=_instant, help="Only before this time.")
@click.option(
    "--decisions",
    "decision_files",
    metavar="FILE",
    multiple=True,
    help="A foreign log of decisions alone, to join to the rewards in INPUT. May be repeated.",
)
@layout_options
@click.option(
    "--implicit",
    "window",
    metavar="WINDOW",
    type=parse_duration,
    help="Silence for this long, such as 10m, is the lowest reward. Overrides the config.",
)
@click.option("--close-windows", is_flag=True, help="Count decisions whose window is still open.")
@click.option(
    "--reward-range",
    type=(float, float),
    metavar="LOW HIGH",
    callback=_checked(checks.reward_range),
    help="The lowest and highest reward. Overrides the config.",
)
@click.option("--skip-invalid", is_flag=True, help="Leave bad records out instead of stopping.")
@click.option("--confidence", default=0.95, show_default=True, callback=_checked(_confidence))
@click.option("--seed", type=click.IntRange(0), default=0, help="For the draws of replay.")
@click.option("--json", "as_json", is_flag=True, help="Print the estimates as JSON.")
@click.argument("inputs", nargs=-1, metavar="[INPUT]...")
def command(
    targets: Sequence[Target],
    config_path: Path | None,
    experiment: str | None,
    segment: str | None,
    since: int | None,
    until: int | None,
    window: int | None,
    close_windows: bool,
    reward_range: tuple[float, float] | None,
    skip_invalid: bool,
    confidence: float,
    seed: int,
    as_json: bool,
    **files: Any,
) -> None:
    """Estimate what another policy would have earned.

    Each INPUT is a file or a folder with decisions, rewards or both; - is standard input. With no
    INPUT, the topics of --config are read.
    """
    config = load_config(config_path) if config_path else Config()
    overrides: dict[str, object] = {"reward_range": reward_range} if reward_range else {}
    if window is not None:
        overrides |= {"feedback": "implicit", "window": window}
    from_files = bool(files["inputs"] or files["decision_files"])
    collector = LogCollector(
        config,
        from_files=from_files,
        experiment=experiment,
        since=since,
        overrides=overrides,
        targets=targets,
        skip_invalid=skip_invalid,
    )
    if from_files:
        _read_files(collector, targets, experiment or (None if config_path else _UNNAMED), **files)
    elif not config_path:
        raise click.UsageError("name the files of a log, or a --config whose topics to read")
    elif any(files.values()):
        raise click.UsageError(
            "--column, --set, --encoding and --topic are for files; name an INPUT"
        )
    else:
        trimmed = sources.read_topics(collector)
        if trimmed and since is None:
            notify(
                f"Retention has removed the oldest records of {', '.join(trimmed)}. A lost reward "
                "looks like silence, so start where every topic is whole, with --since."
            )
    for warning in collector.decoder.unmatched().values():
        notify(f"Warning: {warning}.")
    collector.finish()

    reports = [
        evaluate(
            name,
            history.join(Period(since, until, segment), close_windows),
            targets,
            reward_range=None
            if history.settings.traits.learns_amounts
            else history.settings.reward_range,
            confidence=confidence,
            seed=seed,
        )
        for name, history in sorted(collector.histories.items())
    ]
    if collector.skipped:
        notify(f"Bad records: {collector.skipped:,}, first at {collector.first_skipped}")
    if not any(report.logged for report in reports):
        raise InputError(_why_nothing(reports, experiment, collector.others, since))
    if as_json:
        document = {
            "confidence": confidence,
            "bad_records": collector.skipped,
            "experiments": reports,
        }
        click.echo(orjson.dumps(document, default=Estimate._asdict))
    else:
        _print(reports, confidence)


def _read_files(
    collector: LogCollector,
    targets: Sequence[Target],
    experiment: str | None,
    inputs: tuple[str, ...],
    decision_files: tuple[str, ...],
    columns: dict[str, str],
    values: dict[str, str],
    topic: str | None,
    encoding: str | None,
) -> None:
    config = collector.config
    topic = input_topic(config, topic)
    values = values | ({"experiment": experiment} if experiment else {})

    def without(*fields: str) -> dict[str, str]:
        return {field: path for field, path in columns.items() if field not in fields}

    of_decisions = Layout(columns | {"reward": ""}, values | {"type": "impression"})
    of_inputs = Layout(without("arm", "probability") if decision_files else columns, values)
    readings = [(path, of_decisions, config.kafka.names.rewards) for path in decision_files]
    readings += [(path, of_inputs, topic) for path in inputs]
    arms = [arm for target in targets for arm in target.shares or ()]
    for path, layout, as_topic in readings:
        reader = event_reader(config, as_topic, layout, encoding, arms, columns_of(targets))
        sources.read_file(collector, path, reader, as_topic)


def _why_nothing(
    reports: list[Report], experiment: str | None, others: set[str], since: int | None
) -> str:
    when = "" if since is None else " from --since on"
    if not reports and experiment:
        return (
            f"the log has nothing of {experiment!r}{when}{suggestion(experiment, sorted(others))}"
        )
    if not reports:
        return f"the log has no decisions and no rewards{when}"
    causes = [line for report in reports for line in _left_out(report)]
    causes = causes or ["--since, --until and --segment leave none."]
    return "\n".join(["no decision can be evaluated.", *causes[:10]])


def _left_out(report: Report) -> list[str]:
    return [f"Left out: {count:,} {what}." for what, count in report.left_out.items()]


def _print(reports: list[Report], confidence: float) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    for index, report in enumerate(reports):
        counted = report.logged.size if report.logged else 0
        heading = (
            f"{printable(report.experiment)}: {counted:,.0f} decisions among {report.arms:,} arms"
        )
        console.print("\n" * bool(index) + heading)
        if report.logged:
            console.print(_table(report, report.logged, confidence))
        notes = _left_out(report)
        if report.restricted:
            notes.append(
                f"Warning: {report.restricted:,} decisions were limited to some arms or tied to a "
                "user, and the estimates do not allow for that."
            )
        for estimate in report.policies:
            if later := estimate.held_out:
                notes.append(
                    f"{LEARNED} was fitted to the earlier half. It is judged on the last "
                    f"{later.size:,.0f} decisions, which had earned {_number(later.value, 5)}."
                )
            notes += [
                f"Warning for {printable(estimate.policy)}: {each}." for each in estimate.warnings
            ]
        for note in notes:
            console.print(note, soft_wrap=True)


def _table(report: Report, logged: Estimate, confidence: float) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("Policy", overflow="fold")
    table.add_column("Method")
    for heading in ("Mean reward", f"{100 * confidence:g}% interval", "Effective size"):
        table.add_column(heading, justify="right", no_wrap=True)
    rows = [("as logged", "", logged)]
    for each in report.policies:
        rows += [(each.policy, "IPS", each.ips), ("", "SNIPS", each.snips)]
        rows += [("", "replay", each.replay)]
    for policy, method, (value, low, high, size) in rows:
        interval = f"{_number(low, 3)} to {_number(high, 3)}"
        table.add_row(printable(policy), method, _number(value, 5), interval, f"{size:,.0f}")
    return table


def _number(value: float, digits: int) -> str:
    return f"{value:,.1f}" if abs(value) >= 100 else f"{value:.{digits}g}"
