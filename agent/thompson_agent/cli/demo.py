"""`demo`: a broker, the agent and simulated visitors in one command."""

from pathlib import Path

import click

from thompson_agent.cli.options import FILE
from thompson_agent.config.http import checked_address

_TESTS = 12


@click.command("demo")
@click.option(
    "--scene",
    "scene_name",
    type=click.Choice(["banners", "sale", "personal"]),
    help="What the visitors do.  [default: banners]",
)
@click.option(
    "--bootstrap-servers",
    metavar="HOST:PORT",
    help="Use your own Kafka, on new topics, in place of the embedded broker.",
)
@click.option(
    "--rates",
    "rates_path",
    type=FILE,
    help="Play past tests from a CSV file with test_id, arm, impressions and clicks.",
)
@click.option(
    "--tests",
    type=click.IntRange(1, 200),
    help=f"How many tests to sample from --rates.  [default: {_TESTS}]",
)
@click.option("--keep-going", is_flag=True, help="Go on until Ctrl-C, to look around and try curl.")
@click.option(
    "--listen",
    metavar="HOST:PORT",
    type=checked_address,
    help="The address of the status page.  [default: 127.0.0.1:9464, or a free port]",
)
@click.option(
    "--seconds", type=click.IntRange(1), default=20, show_default=True, help="How long to play."
)
@click.option("--rate", type=click.IntRange(1, 100_000), help="Visitors a second, in all.")
@click.option(
    "--seed", default=1, show_default=True, help="Another gives other visitors and tests."
)
@click.option("--config", "config_path", type=FILE, help="The config, for --visitors-only.")
@click.option(
    "--visitors-only",
    is_flag=True,
    help="Start no broker or agent: visit the config's experiments that have true_means.",
)
def command(
    scene_name: str | None,
    bootstrap_servers: str | None,
    rates_path: Path | None,
    tests: int | None,
    keep_going: bool,
    listen: str | None,
    seconds: int,
    rate: int | None,
    seed: int,
    config_path: Path | None,
    visitors_only: bool,
) -> None:
    """Watch the agent learn from simulated visitors."""
    if visitors_only != (config_path is not None):
        raise click.UsageError("--config and --visitors-only go together")
    if visitors_only and (bootstrap_servers is not None or rates_path):
        raise click.UsageError("--visitors-only takes its Kafka and its rates from the config")
    if visitors_only and listen:
        raise click.UsageError("--visitors-only starts no agent, so it has no page for --listen")
    if scene_name and (visitors_only or rates_path):
        raise click.UsageError("--scene goes with neither --rates nor --visitors-only")
    if tests and not rates_path:
        raise click.UsageError("--tests needs --rates")

    # Imported here, so that `--help` does not wait for them.
    from thompson_agent.config.kafka import KafkaSettings
    from thompson_agent.config.loading import load_config
    from thompson_agent.demo import scenes
    from thompson_agent.demo.show import Show

    if config_path:
        config = load_config(config_path)
        scene = scenes.configured(config, seconds, rate, seed)
        Show(scene, seconds, keep_going=keep_going).visit(config.kafka)
        return
    if bootstrap_servers is not None:
        try:
            KafkaSettings(bootstrap_servers=bootstrap_servers)
        except ValueError:
            raise click.UsageError(
                "--bootstrap-servers must be host:port, or several with commas between"
            ) from None
    if rates_path:
        scene = scenes.past_tests(rates_path, tests or _TESTS, seconds, rate, seed)
    else:
        scene = scenes.BUILT_IN[scene_name or "banners"](seconds, rate, seed)
    Show(scene, seconds, keep_going=keep_going).with_own_agent(bootstrap_servers, listen)
