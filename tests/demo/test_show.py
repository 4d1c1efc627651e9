"""The whole demo, as a process."""

import json
import os
import pty
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from tests.support.clients import Clients, until
from tests.support.programs import program
from tests.support.scraping import fetch, scrape
from thompson_agent.cli import main
from thompson_agent.demo import agent, show

DEMO = [sys.executable, "-m", "thompson_agent", "demo"]
UPWORTHY = Path(__file__).parents[3] / "shared/data/upworthy.csv"


def demo(*options):
    return CliRunner().invoke(main, ["demo", *map(str, options)])


def number(pattern, text):
    return float(re.search(pattern, text)[1].replace(",", ""))


@pytest.fixture
def unhurried(monkeypatch):
    """Every visitor comes, however slow the machine."""
    monkeypatch.setattr(show, "_OVERTIME", 100)


def test_it_learns_on_the_users_kafka_and_keeps_to_its_own_topics(
    broker, prefix, monkeypatch, unhurried
):
    monkeypatch.setenv("THOMPSON_AGENT_KAFKA__TOPIC_PREFIX", prefix)
    monkeypatch.setenv("THOMPSON_AGENT_KAFKA__TOPICS__REWARDS", f"{prefix}.rewards")
    with ExitStack() as stack:
        taken = None
        with suppress(OSError):  # Whoever has it may let go at any time.
            taken = stack.enter_context(socket.create_server(("127.0.0.1", 9464)))
        result = demo("--bootstrap-servers", broker.bootstrap, "--seconds", 2, "--rate", 10_000)
    text = result.output
    assert result.exit_code == 0, text
    assert "the agent has 20,000 pulls" in text
    assert number(r"Regret was (\S+)", text) < 0.6 * number(r"even split's is ([\d,]+)", text)
    assert number(r"127.0.0.1:(\d+)/metrics", text) != 9464 or not taken
    assert "\x1b" not in text
    left = re.search(r"7 topics named (thompson-demo-\w+)", text)[1]
    with Clients(broker.bootstrap, "kafka-python", prefix) as clients:
        topics = [f"{prefix}.rewards", f"{prefix}.snapshots", f"{left}.rewards"]
        assert list(clients.cluster.partition_counts(topics)) == [f"{left}.rewards"]


def test_in_a_sale_plain_counting_is_fooled_and_the_agent_is_not(unhurried):
    result = demo("--scene", "sale", "--seconds", 8, "--rate", 4000)
    assert result.exit_code == 0 and "exactly as sent" in result.output, result.output
    assert number(r"At the end, (\d+)%", result.output) > 70, result.output
    assert number(r"sends (\d+)% to gift-ideas", result.output) > 70


def test_two_kinds_of_visitor_each_get_their_own_banner(unhurried):
    result = demo("--scene", "personal", "--seconds", 6, "--rate", 4000)
    assert result.exit_code == 0 and "exactly as sent" in result.output, result.output
    assert number(r"On a phone, (\d+)% of the visitors now get get-the-app", result.output) > 70
    assert number(r"On a laptop, (\d+)% of the visitors now get compare-models", result.output) > 70


@pytest.mark.skipif(not UPWORTHY.exists(), reason=f"{UPWORTHY.name} is absent")
def test_it_wins_clicks_on_real_headline_tests(unhurried):
    result = demo("--rates", UPWORTHY, "--seconds", 4, "--rate", 25_000)
    assert result.exit_code == 0, result.output
    assert "12 of the 4,873 tests" in result.output and "exactly as sent" in result.output
    assert number(r"expects [\d,]+: (\S+)%", result.output) > 3


def test_keeping_going_is_bounded_and_a_wrong_count_fails_the_demo(tmp_path, monkeypatch):
    rates = tmp_path / "rates.csv"
    rows = ['a "test",日本語\\,100,50', 'a "test",<b>\x7f,100,10']
    rates.write_text("\n".join(["test_id,arm,impressions,clicks", *rows]), encoding="utf-8")
    counts = agent.AgentProcesses.counts

    def miscounted(self):
        return counts(self) | {('a "test"', "<b>\x7f"): (1, 2, 3)}

    monkeypatch.setattr(agent.AgentProcesses, "counts", miscounted)
    monkeypatch.setattr(show, "_COUNT_SECONDS", 0)
    monkeypatch.setattr(show, "EMBEDDED_VISITORS", 205)
    result = demo("--rates", rates, "--keep-going", "--seconds", 1)
    assert "keeps every message in memory" in result.output
    assert result.exit_code == 1
    assert r"arm '<b>\x7f' of 'a " in result.output and "(1, 2, 3)" in result.output


@contextmanager
def on_a_terminal(*options):
    """Yields the process, and a function that returns all that it has written."""
    ours, theirs = pty.openpty()
    os.set_blocking(ours, False)
    seen = bytearray()

    def screen():
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                seen.extend(chunk)
        return re.sub(r"\x1b\[[\d;?]*\w", "", seen.decode(errors="replace"))

    terminal = {"TERM": "xterm", "COLUMNS": "100", "LINES": "30", "PYTHONUTF8": "1"}
    with subprocess.Popen(
        [*DEMO, *options], stdout=theirs, stderr=theirs, env=os.environ | terminal
    ) as process:
        os.close(theirs)
        try:
            yield process, screen
        finally:
            process.kill()
            os.close(ours)


def living(pids=None, parent=None):
    table = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid=,stat="], text=True)
    rows = [line.split() for line in table.splitlines()]
    return {
        int(pid)
        for pid, ppid, state in rows
        if state[0] != "Z" and (int(ppid) == parent or int(pid) in (pids or ()))
    }


def paste(command):
    """Runs a curl command as a user's shell would, and returns the answer."""
    program("curl")
    direct = os.environ | {"no_proxy": "*"}
    return json.loads(subprocess.check_output(command, shell=True, env=direct, timeout=60))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=lambda each: each.name)
def test_the_live_view_points_to_the_agent_and_leaves_no_process(
    ending, tmp_path, monkeypatch, unused_address
):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    listen = unused_address
    with on_a_terminal("--keep-going", "--listen", listen) as (process, screen):
        until(lambda: re.search(r"demo +[1-9][\d,]{2,} visitors", screen()))
        assert "★ free-shipping" in screen() and "Regret" in screen()
        assert f"Status page  http://{listen}/#experiment=banner" in screen()
        assert fetch(listen, "/").headers.get_content_type() == "text/html"
        if ending == signal.SIGINT:
            decision, _ = map(paste, re.findall(r"^curl [^\r\n]*", screen(), re.MULTILINE))
            successes = {arm: arm == decision["arm"] for arm in "abc"}
            until(
                lambda: (
                    scrape(listen).by("arm", "posterior_successes", experiment="home") == successes
                )
            )
        children = living(parent=process.pid)
        assert len(children) >= 2
        process.send_signal(ending)
        until(lambda: screen() and process.poll() is not None)
        until(lambda: not living(children))
        if ending == signal.SIGINT:
            assert process.returncode == 0 and "exactly as sent" in screen()
            assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--visitors-only", "go together"),
        ("--config a.toml", "go together"),
        ("--config a.toml --visitors-only --rates r.csv", "from the config"),
        ("--config a.toml --visitors-only --listen 127.0.0.1:0", "no page"),
        ("--listen 9464", "host:port"),
        ("--tests 3", "needs --rates"),
        ("--rates missing.csv", "missing.csv"),
        ("--bootstrap-servers kafka://127.0.0.1:1", "host:port"),
        ("--bootstrap-servers {unused}", "no broker is reachable"),
    ],
)
def test_a_mistake_gets_one_message(options, message, unused_address):
    result = demo(*options.format(unused=unused_address).split())
    assert isinstance(result.exception, SystemExit) and result.exit_code
    assert message in result.output and "Left on" not in result.output


def test_an_address_that_was_asked_for_and_is_taken_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        result = demo("--listen", listen)
    assert result.exit_code == 1 and f"cannot listen on {listen}" in result.output
