"""The demo in plain lines: its progress, and the summary."""

from collections.abc import Iterator

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.printable import printable
from thompson_agent.demo.audience import Score, SimulatedAudience, total
from thompson_agent.demo.scenes import Scene

_MOST_ROWS = 20


def against_even(score: Score) -> str:
    return f"{score.clicks:,} clicks, where an even split expects {score.even_clicks:,.0f}"


def plain_counting(plain: SimulatedAudience) -> str:
    shares = plain.shares()
    top = max(shares, key=shares.__getitem__)
    return f'Plain counting (trend = "none") sends {shares[top]:.0%} to {top}'


def progress(seconds: float, score: Score) -> str:
    return (
        f"{seconds:4.0f} s {score.visitors:>9,} visitors {score.on_best:5.0%} on the best arm   "
        f"regret {score.regret:,.0f} (even split: {score.even_regret:,.0f})"
    )


def standings(scene: Scene) -> Iterator[str]:
    """What the live view's table shows."""
    if len(scene.audiences) == 1 or scene.is_personal:
        rows: list[tuple[str, ...]] = [("Arm", "True rate", "Visitors", "Clicks")]
        for audience in scene.audiences:
            for arm, rate in audience.rates.items():
                counts = f"{audience.visits[arm]:,}", f"{audience.clicks[arm]:,}"
                rows.append((audience.label(arm), f"{rate:.1%}", *counts))
    else:
        rows = [("Experiment", "Visitors", "Clicks", "Even split")]
        for audience in scene.audiences:
            score = audience.score()
            figures = (score.visitors, score.clicks, score.even_clicks)
            rows.append((audience.name, *(f"{each:,.0f}" for each in figures)))
    shown = rows[: _MOST_ROWS + 1]
    width = max(len(printable(name)) for name, *_ in shown)
    for name, *cells in shown:
        yield printable(name).ljust(width) + "".join(cell.rjust(12) for cell in cells)
    if len(rows) > len(shown):
        yield f"and {len(rows) - len(shown):,} more"


def outcome(scene: Scene) -> Iterator[str]:
    score = total(scene.audiences)
    yield f"{score.visitors:,} visitors made {against_even(score)}: {score.lift:+.1%}."
    yield f"At the end, {score.on_best:.0%} of the traffic went to the best arm."
    yield f"Regret was {score.regret:,.0f} clicks; an even split's is {score.even_regret:,.0f}."
    for audience in scene.audiences if scene.is_personal else ():
        arm, share = max(audience.shares().items(), key=lambda item: item[1])
        yield f"On a {audience.name}, {share:.0%} of the visitors now get {arm}."
    if scene.plain:
        yield f"{plain_counting(scene.plain)}, with a regret of {scene.plain.score().regret:,.0f}."
    if scene.caveat:
        yield scene.caveat


def curl_commands(address: str, experiment: str) -> list[str]:
    """One that gets a decision, and one that rewards it. The unit ties them together."""
    bodies = {"choose": '{"unit": "user-42"}', "rewards": '{"unit": "user-42", "reward": 1}'}
    return [
        f"curl {address}/v1/experiments/{experiment}/{route} "
        f"-H 'Content-Type: application/json' -d '{body}'"
        for route, body in bodies.items()
    ]


def leftovers(kafka: KafkaSettings) -> str:
    servers, prefix = kafka.bootstrap_servers, kafka.topic_prefix
    return (
        f"Left on {servers}: {len(kafka.names)} topics named {prefix}.*, and the group {prefix}, "
        "which expires by itself. To delete the topics:\n"
        f"  kafka-topics.sh --bootstrap-server {servers} --delete --topic '{prefix}\\..*'"
    )
