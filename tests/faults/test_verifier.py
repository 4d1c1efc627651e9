"""The verifier can fail: on agents without a guard, and on tampered topics and state."""

import json
import signal
import struct
import subprocess
import sys
import time
import uuid

import pytest

from tests.faults import faults
from tests.faults.rig import CHECKOUT, Rig
from tests.faults.saboteur import DECIDED
from tests.faults.traffic import SALE
from tests.faults.verifier.cells import Experiment
from tests.faults.verifier.inputs import History
from tests.faults.verifier.output_checks import output_findings
from tests.faults.verifier.state_checks import StateChecks
from tests.faults.verifier.weights import plain_posteriors, posterior_findings

pytestmark = pytest.mark.timeout(900)


def kinds(findings):
    return {finding.partition(":")[0] for finding in findings}


def test_it_imports_nothing_of_the_product():
    check = "import sys, tests.faults.verifier; sys.exit('thompson_agent' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], cwd=CHECKOUT, check=True)


def test_without_fencing_an_owner_that_wakes_up_is_caught(rig):
    with rig.load:
        owner, successor = rig.start(unfenced=True), rig.start()
        rig.await_service()
        rig.order(owner, step=DECIDED, signal="SIGSTOP", then={"step": "commit: committed"})
        rig.await_service(successor)
        owner.process.send_signal(signal.SIGCONT)
        rig.bury(owner)
    assert {"request answered too often", "two owners"} <= kinds(rig.verifier.verify().findings)


@pytest.fixture(scope="module")
def sound(apache_kafka, tmp_path_factory):
    """A rig that has passed, after a sale and its rest. Its agent has stopped."""
    prefix = f"test-{uuid.uuid4().hex[:12]}"
    with Rig(tmp_path_factory.mktemp("sound"), apache_kafka.bootstrap, prefix) as rig:
        with rig.load:
            faults.scale_to(rig, 1)
            time.sleep(3 * SALE / 1000)
        rig.verify()
        rig.stop(*rig.agents)
        yield rig


def test_the_traffic_has_avro_all_models_units_and_fitted_weights(sound):
    records, views = sound.verifier.archive.records, sound.deployment.views()
    for topic in ("rewards", "requests", "dead-letters"):
        assert any(each.value and each.value[0] == 0 for each in records[topic])
    assert {each.settings.model for each in views.values()} == {"bernoulli", "value", "contextual"}
    assert views["users"].rewards and views["users"].unattributed_rewards
    assert len(views["shelf"].position_weights) == 3
    # This one has no positions and no half-life, so only the trend weighs its trials.
    whole = views["banner"].segments[0]
    assert whole.beta != pytest.approx(whole.failures + 1, rel=0.01)


def first(rig, topic, *words):
    records = rig.verifier.archive.records[topic]
    return next(each for each in records if all(word in (each.value or b"") for word in words))


def edited(record, **fields):
    return record._replace(value=json.dumps(json.loads(record.value) | fields).encode())


def tampered(rig, topic, remove=None, add=None):
    records = rig.verifier.archive.records
    return records | {
        topic: [each for each in records[topic] if each != remove] + [add] * bool(add)
    }


def test_each_check_of_the_output_notices_its_kind_of_tampering(sound):
    def judged(*change, **named):
        records = tampered(sound, *change, **named)
        return kinds(output_findings(History(sound.verifier.config, records)))

    answer = first(sound, "decisions", b'"shelf"', b'"decision"')
    twice = {"decision id issued twice", "request answered too often"}
    assert twice <= judged("decisions", add=answer)
    assert "request answered too seldom" in judged("decisions", remove=answer)
    assert "answer breaks its request" in judged("decisions", answer, edited(answer, segment="x"))
    assert "answer to no request" in judged("decisions", add=edited(answer, request_id="x"))
    looped = first(sound, "decisions", b'"loop"', b'"request_id":null')
    assert "loop out of step" in judged("decisions", add=edited(looped, decision_id="x"))

    letter = first(sound, "dead-letters", b"nowhere", b'"arm"')
    assert judged("dead-letters", add=letter) == {"dead-lettered twice"}
    assert judged("dead-letters", remove=letter) == {"not dead-lettered"}
    wrong = letter._replace(headers=letter.headers | {"reason": b"late"})
    assert judged("dead-letters", letter, wrong) == {"wrongly dead-lettered as late"}
    assert judged("dead-letters", add=edited(letter, n=0)) == {"dead letter of no event"}

    allocation = first(sound, "allocations", b'"shelf"')
    assert judged("allocations", add=allocation) == {"allocation version repeats or falls"}
    starved = edited(allocation, probabilities={"a": 1, "b": 0})
    assert "allocation is under its floor or does not add up" in judged("allocations", add=starved)


def test_the_state_is_held_to_the_input(sound):
    def judged(*change, **named):
        records, stored = tampered(sound, *change, **named), sound.verifier.state.experiments()
        return kinds(sound.verifier.judge(records, stored).findings)

    def sent(**fields):
        event = json.dumps(fields).encode()
        return judged("rewards", add=first(sound, "rewards")._replace(offset=10**9, value=event))

    counted = {"miscounted", "wrong sums in the model", "wrong periods"}
    remembered = "wrong decisions remembered"
    shown = {"type": "impression", "arm": "a"}
    assert sent(experiment="news", arm="a", reward=1, timestamp=1) >= counted
    assert sent(experiment="personal", decision_id="x", **shown) == counted | {
        "not learned exactly once"
    }
    assert {"miscounted", remembered} <= sent(experiment="users", unit="u", timestamp=1, **shown)
    assert sent(experiment="users", unit="u", reward=1, timestamp=1) == {
        "wrong rewards of units remembered"
    }
    assert sent(experiment="news", type="arms", retire=["b"]) == {"wrong arms or pause"}
    assert sent(experiment="news", type="arms", add=["b"], prior=[1, 9]) == {"wrong arms or pause"}

    slate = first(sound, "decisions", b'"shelf"', b'"slate"')
    moved = [each | {"position": 9} for each in json.loads(slate.value)["decisions"]]
    for change in (
        {"decisions": moved},
        {"timestamp": json.loads(slate.value)["timestamp"] + 9000},
    ):
        assert judged("decisions", slate, edited(slate, **change)) == {"wrong periods", remembered}


@pytest.fixture(scope="module")
def history(sound):
    return History(sound.verifier.config, sound.verifier.archive.records)


def add_to_last_number(amount):
    return lambda cell: cell[:-8] + struct.pack("<d", struct.unpack("<d", cell[-8:])[0] + amount)


def in_json(*path, to):
    def edit(cell):
        whole = inner = json.loads(cell)
        for key in path[:-1]:
            inner = inner[key]
        inner[path[-1]] = to
        return json.dumps(whole).encode()

    return edit


@pytest.mark.parametrize(
    ("name", "cell", "edit", "kind"),
    [
        ("users", "settings", in_json("settings", "trial", to="decision"), "wrong settings"),
        ("banner", "head", in_json("paused_on", to="a"), "wrong arms or pause"),
        ("shelf", "head", in_json("joiner", "rewards", to=1), "miscounted"),
        ("shelf", "counts", add_to_last_number(1), "miscounted"),
        ("shelf", "model", add_to_last_number(0.001), "wrong sums in the model"),
        ("news", "head", in_json("joiner", "decay", "origin", to=2e12), "wrong sums in the model"),
        ("users", "model-value", add_to_last_number(0.001), "wrong sums in the model"),
        ("personal", "model-rows", lambda cell: cell * 2, "not learned exactly once"),
        ("feed", "periods", add_to_last_number(1), "wrong periods"),
        ("users", "periods-earned", add_to_last_number(0.001), "wrong periods"),
        ("shelf", "decisions-changes/", lambda _: b"", "wrong decisions remembered"),
        ("users", "unit-rewards/", lambda cell: cell * 2, "wrong rewards of units remembered"),
        ("users", "links/", lambda cell: cell[:-1] + bytes([cell[-1] ^ 1]), "wrong links"),
        ("returns", "earners-changes/", lambda _: b"", "wrong earners remembered"),
        ("users", "unit-totals", lambda _: b"", "wrong sums of units"),
        ("users", "unit-groups", lambda _: b"", "wrong groups of units"),
        ("returns", "late-rewards", lambda _: b"", "wrong late rewards"),
        ("shelf", "head", in_json("sample_ratio", 1, 0, 0, to=0), "wrong sample ratio"),
        ("shelf", "ids/", lambda cell: cell[: len(cell) // 32 * 16], "wrong ids remembered"),
        ("feed", "head", in_json("joiner", "delays", 0, to=1), "wrong delays"),
        ("feed", "deliveries", lambda cell: cell + bytes(8), "wrong delays"),
        ("shelf", "refusals", in_json(0, 1, to="limit"), "wrong refusals"),
    ],
)
def test_each_check_of_the_state_notices_its_cell(sound, history, name, cell, edit, kind):
    """A name that ends in a slash stands for the first cell that starts with it."""
    stored = sound.verifier.state.experiments()[name]
    if cell.endswith("/"):
        cell = next(each for each in stored if each.startswith(cell))
    changed = Experiment(stored | {cell: edit(stored[cell])})
    assert kinds(StateChecks(history, name, changed, formats={stored.format}).findings()) == {kind}


def test_posteriors_without_their_weights_are_noticed(sound):
    stored, allocations = (
        sound.verifier.state.experiments(),
        sound.verifier.archive.records["allocations"],
    )
    assert plain_posteriors(stored).keys() == {("loop", None), ("clicks", None)}
    unweighted = in_json("settings", to={"trend": "none", "position_weights": [1] * 3})
    for name in ("clicks", "banner", "shelf", "news"):
        plain = Experiment(stored[name] | {"settings": unweighted(stored[name]["settings"])})
        assert list(posterior_findings(allocations, plain_posteriors({name: plain})))
