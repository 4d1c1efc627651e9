"""`check`: the config, the connection and the topics, before an agent depends on them."""

from pathlib import Path

import click

from thompson_agent.cli.options import config_option
from thompson_agent.config.loading import load_config
from thompson_agent.kafka.checkup import Finding, check_cluster

_COLOURS = {"ok": "green", "warning": "yellow", "error": "red"}


@click.command("check")
@config_option
@click.option("--offline", is_flag=True, help="Check the config alone, and contact no broker.")
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
def command(config_path: Path, offline: bool, strict: bool) -> None:
    """Check the config, the connection and the topics.

    Safe beside running agents: it creates no topic, writes no event and joins no group.
    Exits with 1 if the agent could not run.
    """
    config = load_config(config_path)
    count = len(config.experiments)
    _show(Finding("ok", f"{config_path} is valid, with {count} experiment{'s' * (count != 1)}"))
    if offline:
        return
    failures = 0
    for finding in check_cluster(config):
        _show(finding)
        failures += finding.level == "error" or (strict and finding.level == "warning")
    if failures:
        raise click.ClickException(f"{failures} check{'s' * (failures > 1)} failed")


def _show(finding: Finding) -> None:
    label = click.style(f"{finding.level:8}", fg=_COLOURS[finding.level])
    click.echo(label + finding.text, err=finding.level == "error")
