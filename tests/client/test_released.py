"""Each released client goes on working on today's allocations."""

import json
import os
import subprocess
import sys

import pytest

from tests.support.agents import Deployment
from tests.support.clients import until
from tests.support.released import RELEASES

SERVICE = """
import json, sys
from thompson_agent.client import Client

with Client(sys.argv[1], topic_prefix=sys.argv[2]) as client:
    assert client.wait_for("home", 90)
    client.reward(client.choose("home", unit=42, exclude=["a", "b"]))
    assert client.flush(90)
    print(json.dumps(client.allocation("home")))
"""


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("model", ["bernoulli", "contextual"])
def test_the_released_client_follows_todays_agent(
    broker, prefix, topics, tmp_path, model, released
):
    home = {"arms": ["a", "b", "c"], "decide": "on_request", "model": model}
    with Deployment(tmp_path, broker.bootstrap, prefix, {"home": home}) as deployment:
        deployment.start()
        command = [sys.executable, "-c", SERVICE, broker.bootstrap, prefix]
        followed = json.loads(subprocess.check_output(command, env=os.environ | released))
        assert sorted(followed) == ["a", "b", "c"]
        until(lambda: deployment.counts()["c"][:2] == (1, 1))
        published = topics.values(topics.allocations, 0) + topics.values(topics.allocations, 1)
    assert published and all("posteriors" in json.loads(record) for record in published)
