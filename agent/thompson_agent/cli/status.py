"""`status`: the committed posteriors, from Kafka or from a snapshot file."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import click
import orjson
from rich.console import Console

from thompson_agent.analysis.summary import Summary
from thompson_agent.cli.options import FILE
from thompson_agent.config.loading import load_config
from thompson_agent.core.errors import InputError
from thompson_agent.core.refusals import suggestion
from thompson_agent.engine.engine import Engine
from thompson_agent.engine.view import ExperimentView
from thompson_agent.kafka.stored import read_views
from thompson_agent.monitoring import report
from thompson_agent.snapshots.files import read_snapshot

_PIPE_WIDTH = 200
"""Into a pipe or a file, rows should not be folded to fit a screen."""


@click.command("status")
@click.option("--config", "config_path", type=FILE, help="Read the state in this config's Kafka.")
@click.option("--state", type=FILE, help="Read the state in this snapshot file.")
@click.option("--experiment", "names", multiple=True, metavar="NAME", help="Only this; repeatable.")
@click.option("--segment", metavar="NAME", help="This segment's posteriors.")
@click.option("--all", "everything", is_flag=True, help="Leave no arm or segment out of a table.")
@click.option("--json", "as_json", is_flag=True, help="Print every arm of every segment as JSON.")
def command(
    config_path: Path | None,
    state: Path | None,
    names: tuple[str, ...],
    segment: str | None,
    everything: bool,
    as_json: bool,
) -> None:
    """Show which arm leads, and how surely. Needs no running agent."""
    if state and not config_path:
        views = Engine.inspect(read_snapshot(state))
    elif config_path and not state:
        views = read_views(load_config(config_path))
    else:
        raise click.UsageError("give either --config or --state")

    summaries = _select(views, names, segment)
    if as_json:
        click.echo(orjson.dumps({"experiments": [report.as_json(each) for each in summaries]}))
        return
    console = Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH)
    shown = [each for each in summaries if each.counts.segment == segment]
    for part in report.as_text(shown, everything):
        console.print(part)


def _select(
    views: Mapping[str, ExperimentView], names: Sequence[str], segment: str | None
) -> list[Summary]:
    for name in names:
        if name not in views:
            raise InputError(f"the state has no experiment {name!r}{suggestion(name, views)}")
    chosen = [views[name] for name in sorted(set(names) or views)]
    summaries = [Summary(view, part) for view in chosen for part in view.segments]
    if segment is None:
        return summaries
    if found := [each for each in summaries if each.counts.segment == segment]:
        return found
    known = {each.counts.segment for each in summaries if each.counts.segment}
    raise InputError(f"the state has no segment {segment!r}{suggestion(segment, sorted(known))}")
