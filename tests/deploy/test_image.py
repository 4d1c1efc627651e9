"""The Dockerfile's steps, replayed in an empty folder: there may be no Docker engine to hand."""

import json
import os
import shutil
import sys
import tomllib
from pathlib import Path

import pytest

from tests.support.agents import Deployment
from tests.support.clients import until
from tests.support.scraping import fetch
from tests.support.serving import ServeProcess

HOME = "/opt/thompson-agent"


@pytest.mark.timeout(600)
def test_the_images_steps_install_an_agent_that_runs(broker, prefix, deploy, run, tmp_path):
    text = (deploy / "Dockerfile").read_text().replace("\\\n", "").replace(HOME, f"{tmp_path}/opt")
    steps = [line.split(maxsplit=1) for line in text.splitlines() if line[:1].isupper()]
    context = (deploy / "Dockerfile.dockerignore").read_text().split()
    source = tmp_path / "src"
    source.mkdir()
    # Compiling numpy and scipy would take longer than all the rest. pip reads this one inverted.
    building = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    building |= {"PATH": f"{Path(sys.executable).parent}:{os.defpath}", "PIP_NO_COMPILE": "0"}
    for instruction, rest in steps:
        if instruction == "COPY" and not rest.startswith("--from"):
            *names, target = rest.split()
            for name in names:
                assert f"!{name}" in context
                path = deploy.parent / name
                (shutil.copytree if path.is_dir() else shutil.copy)(path, source / target)
        elif instruction == "RUN":
            run("sh", "-c", rest, cwd=source, env=building)
    shutil.rmtree(source)

    last = dict(steps)
    assert int(last["USER"].split(":")[0]) > 0
    variables = last["ENV"].replace("$PATH", os.defpath).split()
    entry = ["env", "-i", *variables, *json.loads(last["ENTRYPOINT"])]
    assert json.loads(last["CMD"])[:-1] == ["run", "--config"]

    # The production config, but for the cluster that it names and logs in to.
    production = tomllib.loads((deploy / "production.toml").read_text())
    sections = {name: production[name] for name in ("defaults", "log")}
    kafka = {name: production["kafka"][name] for name in ("client", "session_timeout")}
    experiments = production["experiments"]
    with Deployment(tmp_path, broker.bootstrap, prefix, experiments, sections, **kafka) as site:
        agent = site.start(program=entry)
        site.send({"experiment": "home-banner"}, topic="requests")
        until(lambda: agent.metric("bandit_pulls_total") == 1)
        assert fetch(agent.address, "/readyz").status == 200
        assert b"drawPosteriors" in fetch(agent.address, "/").body
        server = ServeProcess(site, program=entry)
        assert server.choose("home-banner").status == 200
        until(lambda: agent.metric("bandit_pulls_total") == 2)
        assert (server.stop(), agent.stop()) == (0, 0)
