import pytest

from tests.support.engines import START
from tests.support.events import HOME, config_of, decode, messages_of
from thompson_agent.codec.decoder import Decoder
from thompson_agent.codec.event import FIELDS_OF
from thompson_agent.config.inputs import FIELDS
from thompson_agent.core import limits
from thompson_agent.core.batch import Kind

CONFIG = """
[experiments.home]
arms = ["a"]
[[experiments.home.inputs]]
topic = "web"
type = "impression"
where = { action = "view", "page.id" = 1 }
fields = { decision_id = "view", arm = "items.0.id", timestamp = "at", segment = "" }
[[experiments.home.inputs]]
topic = "web"
where = { action = "click" }
fields = { decision_id = "view" }
values = { reward = 1 }
[[experiments.home.inputs]]
fields = { arm = "item_id", reward = "click" }

[experiments.shop]
arms = ["a"]
[[experiments.shop.inputs]]
topic = "web"
where = { action = "click", paid = true }
fields = { arm = "sku", reward = "price" }
"""
DECODER = Decoder(config_of(CONFIG))
VIEW = {"action": "view", "page": {"id": "1"}, "view": 5, "items": [{"id": "a"}], "at": START + 1}


def test_paths_reach_into_objects_and_lists():
    [event], _ = decode(VIEW | {"segment": "de", "event_id": "e", "type": "x"}, DECODER, "web")
    assert (event.kind, event.experiment, event.timestamp) == (Kind.IMPRESSION, "home", START + 1)
    assert (event.event_id, event.segment, event.arm, event.decision_id) == ("e", None, "a", "5")


def test_an_unwanted_record_appends_nothing():
    assert decode(VIEW | {"page": {"id": 2}}, DECODER, "web") == ([], [])
    assert decode({"experiment": "home", "arm": "a", "reward": 1}, DECODER, "web") == ([], [])


def test_a_refusal_says_where_the_field_was_looked_for():
    _, [letter] = decode(VIEW | {"items": []}, DECODER, "web")
    assert "experiments.home.inputs[0] reads arm from items.0.id" in letter.message


@pytest.mark.parametrize("price", [0.5, "free"])
def test_each_copy_of_a_shared_record_decodes_to_itself_alone(price):
    record = {"action": "click", "paid": True, "view": "v", "sku": "a", "price": price}
    events, refused = decode(record, DECODER, "web")
    assert (len(events), len(refused)) == ((2, 0) if price == 0.5 else (1, 1))
    for event in events:
        assert decode(event.raw, DECODER, "web") == ([event], [])
    for letter in refused:
        assert decode(letter.source.value, DECODER, "web") == ([], [letter])


def test_a_copy_for_a_removed_input_is_refused():
    record = {"action": "click", "paid": True, "view": "v", "sku": "a", "price": 1}
    (_, for_shop), _ = decode(record, DECODER, "web")
    without_shop = Decoder(config_of(CONFIG.partition("[experiments.shop]")[0]))
    events, [letter] = decode(for_shop.raw, without_shop, "web")
    assert not events
    assert "no longer reads web" in letter.message


@pytest.mark.parametrize(
    ("record", "kind", "experiment", "arm"),
    [
        ({"item_id": "x", "click": 0}, Kind.REWARD, "home", "x"),
        ({"experiment": "home", "item_id": "x", "click": 0}, Kind.REWARD, "home", "x"),
        ({"experiment": "home", "arm": "a", "reward": 0}, Kind.REWARD, "home", "a"),
        ({"experiment": "shop", "arm": "a", "reward": 0, "item_id": "x"}, Kind.REWARD, "shop", "a"),
        ({"type": "control", "experiment": "home", "action": "reset"}, Kind.CONTROL, "home", None),
    ],
)
def test_ordinary_events_work_beside_a_mapping_on_the_rewards_topic(record, kind, experiment, arm):
    [event], _ = decode(record, DECODER)
    assert (event.kind, event.experiment, event.arm) == (kind, experiment, arm)


def inputs_of(record, *blocks):
    decoder = Decoder(config_of(f"{HOME}inputs = [{', '.join(blocks)}]"))
    return [event.input for event in decode(record, decoder, "web")[0]]


def test_an_input_is_known_by_what_it_takes_and_not_by_its_place():
    orders = '{topic = "web", where = {table = "orders"}}'
    edited = '{topic = "web", where = {table = "orders"}, fields = {timestamp = "at"}}'
    refunds = '{topic = "web", where = {table = "refunds"}}'
    row = {"table": "orders", "arm": "a", "reward": 1}
    [first] = inputs_of(row, orders, refunds)
    assert inputs_of(row, refunds, edited) == [first]
    assert inputs_of(row | {"table": "refunds"}, orders, refunds) not in ([first], [None], [])
    assert decode(row | {"experiment": "home"})[0][0].input is None


def test_two_inputs_that_one_record_feeds_differ():
    left, right = (f'{{topic = "web", fields = {{arm = "{side}"}}}}' for side in ("l", "r"))
    row = {"l": "a", "r": "b", "reward": 1}
    first, second = inputs_of(row, left, right)
    assert first != second
    assert inputs_of(row, right, left) == [second, first]


def test_a_field_called_unit_does_not_turn_an_arms_reward_into_a_join():
    record = {"action": "click", "paid": True, "sku": "a", "price": 1, "unit": "EUR"}
    [_, event], _ = decode(record | {"view": "v"}, DECODER, "web")
    assert (event.experiment, event.arm, event.unit) == ("shop", "a", None)


def test_adding_to_a_list_in_where_keeps_the_input():
    row = {"event": "buy", "arm": "a", "reward": 1}
    one = '{topic = "web", where = {event = "buy"}}'
    more = one.replace('"buy"', '["buy", 7]')
    assert inputs_of(row, one) == inputs_of(row, more) == inputs_of(row | {"event": "7"}, more)
    assert inputs_of(row | {"event": "view"}, more) == []


SHARED = """
[experiments.home]
arms = ["a"]
[experiments.shop]
arms = ["a"]
[[inputs]]
topic = "web"
type = "impression"
where = { event = "seen" }
fields = { experiment = "test", arm = "variant", unit = "user" }
[[inputs]]
topic = "web"
where = { event = ["buy", "subscribe"] }
fields = { unit = "user" }
values = { experiment = "*", reward = 1 }
"""
SEEN = {"event": "seen", "test": "new", "variant": "a", "user": "u"}


def shared(record, text=SHARED):
    """Each event's kind and experiment, after checking that it decodes to itself alone."""
    decoder = Decoder(config_of(text))
    events, refused = decode(record, decoder, "web")
    assert not refused
    assert [decode(event.raw, decoder, "web") for event in events] == [([e], []) for e in events]
    return [(Kind(event.kind).type_name, event.experiment) for event in events]


def test_a_shared_input_takes_the_experiments_from_the_record():
    assert shared(SEEN) == [("impression", "new")]
    assert shared(SEEN | {"test": ["x", 7, "7"]}) == [("impression", "x"), ("impression", "7")]
    assert shared(SEEN | {"test": []}) == []
    _, [letter] = decode(SEEN | {"test": None}, Decoder(config_of(SHARED)), "web")
    assert letter.message.endswith("(inputs[0] reads experiment from test)")


@pytest.mark.parametrize(
    ("written", "experiments"),
    [('"*"', ["home", "shop"]), ('["shop", "new"]', ["shop", "new"]), ('"shop"', ["shop"])],
)
def test_one_purchase_rewards_several_experiments(written, experiments):
    events = shared({"event": "subscribe", "user": "u"}, SHARED.replace('"*"', written))
    assert events == [("reward", name) for name in experiments]


def test_a_copy_is_not_given_to_another_input_that_has_taken_its_place():
    [copy, _], _ = decode({"event": "buy", "user": "u"}, Decoder(config_of(SHARED)), "web")
    experiments, exposures, purchases = SHARED.split("[[inputs]]")
    swapped = Decoder(config_of("[[inputs]]".join([experiments, purchases, exposures])))
    events, [letter] = decode(copy.raw, swapped, "web")
    assert (events, letter.message) == ([], "inputs[1] no longer wants this record")


def test_what_is_no_name_in_a_list_of_experiments_is_refused_alone():
    deep = '["x", ' + "[" * 1000 + "]" * 1001
    decoder = Decoder(config_of(SHARED.replace('"test"', '"from_json(test)"')))
    [event], [letter] = decode(SEEN | {"test": deep}, decoder, "web")
    assert (event.experiment, letter.reason) == ("x", "invalid")


def test_a_record_cannot_multiply_itself_without_bound():
    record = SEEN | {"test": list(range(5000))}
    events, [letter] = decode(record, Decoder(config_of(SHARED)), "web")
    assert (events, letter.reason) == ([], "limit")


LOGINS = """
[[inputs]]
topic = "web"
type = "identify"
where = { type = "identify" }
fields = { unit = "user", previous_unit = "device.id" }
values = { experiment = "*" }
"""
LOGIN = {"type": "identify", "experiment": "*", "unit": "u", "previous_unit": "v"}


def test_a_mapped_login_reaches_every_experiment():
    record = {"type": "identify", "user": "u", "device": {"id": 7}}
    assert shared(record, SHARED + LOGINS) == [("identify", "home"), ("identify", "shop")]
    decoder = Decoder(config_of(HOME + LOGINS))
    [event], _ = decode(record, decoder, "web")
    assert (event.unit, event.previous_unit) == ("u", "7")
    _, [letter] = decode(record | {"device": None}, decoder, "web")
    assert letter.message.endswith("(inputs[0] reads previous_unit from device.id)")


@pytest.mark.parametrize(
    "more", ["", LOGINS.replace('topic = "web"', ""), '[experiments."*"]\narms = ["a"]']
)
def test_an_ordinary_identify_event_for_every_experiment_becomes_one_for_each(more):
    decoder = Decoder(config_of(SHARED + more))
    events, refused = decode(LOGIN, decoder)
    links = [(event.experiment, event.unit, event.previous_unit) for event in events]
    assert (links, refused) == ([("home", "u", "v"), ("shop", "u", "v")], [])
    assert [decode(event.raw, decoder) for event in events] == [([e], []) for e in events]


def test_records_past_the_copies_of_a_message_are_refused_and_can_be_retried(monkeypatch):
    monkeypatch.setattr(limits, "MESSAGE_COPIES", 4)
    decoder = Decoder(config_of(SHARED))
    events, [letter] = decode([LOGIN | {"unit": unit} for unit in "xyz"], decoder)
    assert ([event.unit for event in events], letter.reason) == ([*"xxyy"], "limit")
    assert [event.unit for event in decode(letter.source.value, decoder)[0]] == [*"zz"]


def test_a_mapped_impression_brings_its_reward_once():
    both = [("impression", "new"), ("reward", "new")]
    assert shared(SEEN | {"reward": 1}) == both
    assert shared(SEEN | {"paid": 1}, SHARED.replace("arm =", 'reward = "paid", arm =')) == both
    assert shared(SEEN | {"reward": 1}, SHARED.replace("arm =", 'reward = "", arm =')) == both[:1]
    second = '[[inputs]]\ntopic = "web"\nfields = { experiment = "test", unit = "user" }'
    assert shared(SEEN | {"reward": 1}, SHARED + second) == both


def test_each_unwanted_record_of_a_message_is_counted_and_explained():
    decoder = Decoder(config_of(SHARED))
    messages = messages_of([[{"event": "scroll"}, SEEN, {"page": 1}], None], "web")
    decoded = decoder.decode(messages)
    assert (len(decoded.events), decoded.skipped) == (1, 3)
    assert decoder.decode(messages, most=1).skipped == 2
    assert decoder.why_skipped(messages.values[0], "web") == [
        "no input wants it: event is 'scroll'",
        "no input wants it: event is missing",
    ]


def test_a_batch_is_opened_unless_an_input_reads_it_as_it_is():
    assert shared({"batch": [SEEN, SEEN], "sentAt": 1}) == [("impression", "new")] * 2
    assert shared(SEEN | {"events": [SEEN | {"test": "inner"}]}) == [("impression", "new")]


def test_an_input_that_matches_nothing_is_reported_with_the_values_seen():
    decoder = Decoder(config_of(SHARED.replace('{ event = "seen" }', '{ evnt = "seen" }')))
    assert decoder.unmatched() == {}
    for event in ("seen", "Buy", "seen"):
        decode(SEEN | {"event": event}, decoder, "web")
    start = "matched none of 3 records on web: it wants"
    assert decoder.unmatched() == {
        "inputs[0]": f"inputs[0] {start} evnt = 'seen', and no record has that path",
        "inputs[1]": f"inputs[1] {start} event = 'buy' or 'subscribe', "
        "and the values seen are 'seen', 'Buy'",
    }
    decode(SEEN | {"event": "buy"}, decoder, "web")
    assert [*decoder.unmatched()] == ["inputs[0]"]


@pytest.mark.parametrize("name", FIELDS)
def test_a_mapping_can_fill_every_field_that_its_type_reads(name):
    kinds = [kind for kind in Kind if kind.type_name == name]
    read = {field for kind in kinds for field in FIELDS_OF[kind]} - {"experiment"}
    # An impression may carry its reward, which then becomes an event of its own.
    assert set(FIELDS[name]) == read | ({"reward"} if name == "impression" else set())
