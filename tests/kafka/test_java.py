"""Kafka's Java client plays the closed loop with the real agent."""

import json
import subprocess
from pathlib import Path

from tests.support.agents import Deployment
from tests.support.brokers import QUICK_JVM, class_path
from tests.support.clients import until
from tests.support.programs import program

REWARDS = 200


def test_java_sends_rewards_and_reads_decisions(apache_kafka, prefix, tmp_path):
    program("javac")  # `java` compiles the source file, which takes a whole JDK.
    java = ["java", *QUICK_JVM, "-cp", class_path(), Path(__file__).with_name("Visitors.java")]
    experiments = {"café": {"arms": ["a", "b"], "in_flight": 20, "seed": 1}}
    with Deployment(tmp_path, apache_kafka.bootstrap, prefix, experiments) as run:
        run.start()
        command = [*java, apache_kafka.bootstrap, prefix, str(REWARDS)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=150)
        assert result.returncode == 0, result.stderr[-3000:]
        sent = json.loads(result.stdout)
        until(lambda: sum(sum(arm[1:]) for arm in run.counts("café").values()) >= REWARDS)
        counts = run.counts("café")
    assert (counts["a"][1:], counts["b"][1:]) == ((0, sent["a"]), (sent["b"], 0))
    assert sent["b"] > 3 * sent["a"]
