"""The real agent and `serve` as child processes, on topics that are the demo's alone."""

import json
import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from thompson_agent.config.environment import PREFIX
from thompson_agent.config.http import HttpSettings
from thompson_agent.config.loading import load_config
from thompson_agent.config.serve import ServeSettings
from thompson_agent.demo.audience import SimulatedAudience
from thompson_agent.demo.child import Child

Counts = dict[tuple[str, str], tuple[int, int, int]]
"""The pulls, successes and failures of each experiment's arms."""

_COUNTED = ("bandit_pulls_total", "bandit_posterior_successes", "bandit_posterior_failures")


class AgentProcesses:
    def __init__(self, folder: Path, config: str) -> None:
        self._path = folder / "agent.toml"
        self._config = config
        self._path.write_text(config, encoding="utf-8")
        self.kafka = load_config(self._path).kafka
        self._agent = Child("the agent", folder / "agent.log", self._prepare_agent)
        self._serve = Child("serve", folder / "serve.log", self._prepare_serve)

    @property
    def address(self) -> str:
        return self._agent.address

    def start(self, listen: str | None) -> None:
        """Returns once it is ready. Without `listen`, it takes the usual port or a free one."""
        if listen:
            self._agent.start(listen)
        else:
            self._agent.start_anywhere(HttpSettings().listen)

    def start_serve(self) -> str:
        """Returns the address of `serve`, which is on loopback, once it is ready."""
        self._serve.start_anywhere(ServeSettings().listen)
        return self._serve.address

    def stop(self) -> None:
        try:
            self._serve.stop()
        finally:
            self._agent.stop()

    def check(self) -> None:
        """Raises if the agent or `serve` has ended."""
        self._agent.check()
        self._serve.check()

    def counts(self) -> Counts:
        """What it has committed, from its metrics."""
        found: dict[tuple[str, str], list[int]] = {}
        for family in text_string_to_metric_families(self._agent.get("/metrics") or ""):
            for name, labels, value, *_ in family.samples:
                if name in _COUNTED:
                    counts = found.setdefault((labels["experiment"], labels["arm"]), [0, 0, 0])
                    counts[_COUNTED.index(name)] = round(value)
        return {arm: (pulls, won, lost) for arm, (pulls, won, lost) in found.items()}

    def _prepare_agent(self, listen: str) -> list[str]:
        self._path.write_text(f'http.listen = "{listen}"\n{self._config}', encoding="utf-8")
        return ["run", "--config", str(self._path)]

    def _prepare_serve(self, listen: str) -> list[str]:
        return ["serve", "--config", str(self._path), "--listen", listen]


@contextmanager
def demo_agent(config: str, *, secured: bool) -> Iterator[AgentProcesses]:
    """An agent that is not yet started. With `secured`, the environment may say how to log in."""
    allowed = ("CLIENT", "SECURITY_PROTOCOL", "SSL_", "SASL_") if secured else ("CLIENT",)
    kept = tuple(f"{PREFIX}KAFKA__{name}" for name in allowed)
    # Any other override could aim the demo at production's topics or group.
    names = [name for name in os.environ if name.startswith(PREFIX) and not name.startswith(kept)]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        with tempfile.TemporaryDirectory(prefix="thompson-agent-demo-") as folder:
            agent = AgentProcesses(Path(folder), config)
            try:
                yield agent
            finally:
                agent.stop()
    finally:
        os.environ.update(hidden)


def config_text(
    bootstrap: str, audiences: Sequence[SimulatedAudience], users_own: str | None
) -> str:
    """`users_own` names one more experiment, which no simulated visitor visits."""
    true_means = [audience.settings.true_means or {} for audience in audiences]
    lines = [
        f"http.max_arm_series = {max(3, *map(len, true_means))}",
        "[kafka]",
        f"bootstrap_servers = {_quoted(bootstrap)}",
        f'topic_prefix = "thompson-demo-{uuid.uuid4().hex[:8]}"',
        "partitions = 1",
    ]
    for audience in {each.experiment: each for each in audiences}.values():
        rates = audience.settings.true_means or {}
        means = ", ".join(f"{_quoted(arm)} = {rate}" for arm, rate in rates.items())
        lines += [
            f"[experiments.{_quoted(audience.experiment)}]",
            f"arms = [{', '.join(map(_quoted, audience.settings.arms))}]",
            f'decide = "{audience.settings.decide}"',
            'model = "contextual"' if audience.kind else f"true_means = {{{means}}}",
        ]
        if audience.settings.trend:
            lines.append(f'trend = "{audience.settings.trend}"')
    if users_own:
        lines += [f"[experiments.{users_own}]", 'arms = ["a", "b", "c"]', 'decide = "on_request"']
    return "\n".join(lines)


def _quoted(text: str) -> str:
    """A JSON string is a TOML string, but for the delete character."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
