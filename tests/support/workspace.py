"""`process` in a folder with a config and a state."""

import json
import subprocess
import sys

from click.testing import CliRunner

from tests.support.events import HOME
from thompson_agent.cli import main
from thompson_agent.engine.engine import Engine
from thompson_agent.snapshots.files import read_snapshot


class Workspace:
    def __init__(self, folder):
        self.folder = folder
        self.state = folder / "state.snapshot"
        self.config = folder / "agent.toml"
        self.configure()

    def configure(self, text=HOME, decide="on_request", **settings):
        """The settings go to the last table of the text."""
        settings["decide"] = decide
        self.config.write_text(
            text + "".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items())
        )

    def write(self, name, content):
        """Bytes, text, or events of `home` as JSON Lines."""
        if isinstance(content, list):
            content = "".join(json.dumps({"experiment": "home"} | each) + "\n" for each in content)
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def run(self, *arguments, exit_code=0):
        """The result, with its `outputs` parsed."""
        result = CliRunner().invoke(main, self._arguments(arguments), catch_exceptions=False)
        assert result.exit_code == exit_code, result.stderr
        result.outputs = [json.loads(line) for line in result.stdout_bytes.splitlines()]
        return result

    def apply(self, content, *options, name="events"):
        return self.run(self.write(name, content), *options)

    def start(self, *arguments, **popen):
        """A real process, on pipes."""
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-m", "thompson_agent", *self._arguments(arguments)]
        return subprocess.Popen(command, **pipes | popen)

    def views(self):
        return Engine.inspect(read_snapshot(self.state))

    def counts(self, experiment="home"):
        """The successes and failures of each arm that has any."""
        view = self.views()[experiment]
        rows = zip(view.arms, view.segments[0].successes, view.segments[0].failures, strict=True)
        return {arm: (int(won), int(lost)) for arm, won, lost in rows if won or lost}

    def _arguments(self, arguments):
        return list(
            map(str, ["process", "--config", self.config, "--state", self.state, *arguments])
        )
