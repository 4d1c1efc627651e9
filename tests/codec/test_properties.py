"""What holds for any bytes."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import strategies as inputs
from tests.support.events import HOME, config_of, decode, messages_of
from tests.support.strategies import seeded
from thompson_agent.codec import messages as parsing
from thompson_agent.codec.decoder import Decoder
from thompson_agent.codec.fields import is_set

PLAIN = Decoder(config_of())
MAPPED = Decoder(
    config_of(
        HOME
        + """inputs = [
            {topic = "web", fields = {arm = "eligible.0"}, values = {reward = 1}},
            {topic = "web", type = "request"},
            {topic = "app", fields = {arm = "decision_id"}, where = {type = "reward"}},
            {topic = "app", type = "impression", where = {type = "impression"}},
            {type = "impression", where = {segment = "de"}},
        ]
        [[inputs]]
        topic = "all"
        type = "impression"
        fields = {experiment = "eligible", arm = "exclude[?@ != 'a']"}
        [[inputs]]
        topic = "all"
        where = {type = ["reward", "impression"]}
        values = {experiment = ["home", "new"]}
        """
    )
)
any_bytes = st.binary() | inputs.damaged | inputs.batches.map(lambda batch: batch[0])
readers = st.sampled_from(
    [
        (PLAIN, "bandit.rewards"),
        (PLAIN, "bandit.requests"),
        (MAPPED, "web"),
        (MAPPED, "app"),
        (MAPPED, "all"),
        (MAPPED, "bandit.rewards"),
    ]
)


def outcome(decoded):
    """As text, since 1 == 1.0 == True."""
    events = [sorted(row.items()) for row in decoded.events.rows()]
    return [*map(repr, events)], [*map(repr, decoded.refused)]


def assert_the_same_alone_and_together(values, decoder, topic):
    messages = messages_of(values, topic)
    alone = [decoder.decode(messages[row : row + 1]) for row in range(len(messages))]
    events, refused = zip(*map(outcome, alone), strict=True)
    together = decoder.decode(messages)
    assert outcome(together) == ([*itertools.chain(*events)], [*itertools.chain(*refused)])
    assert together.skipped == sum(each.skipped for each in alone)


@pytest.mark.parametrize("good", inputs.GOOD_EVENTS, ids=str)
def test_direct_decoding_agrees_with_parsing_on_every_odd_value_in_every_field(good):
    foreign = {"page": ({"a": [{"b": [1]}]},), 'a"b': (), "eventId": (), "thompson_agent_input": ()}
    for field, usual in (inputs.USUAL_VALUES | foreign).items():
        plain = {"experiment": "home", **good}
        records = [plain | {field: value} for value in (*usual, *inputs.ODD_VALUES)]
        # With a plain event after each odd one, direct decoding is never given up.
        records = [each for record in records for each in (record, plain)]
        messages = messages_of(records)
        parsed = [parsing.split(raw)[0][1] for raw in messages.values]
        assert outcome(PLAIN.decode(messages)) == outcome(PLAIN.decode_records(parsed, messages))


@seeded(200)
@given(st.lists(inputs.records | st.none() | any_bytes, min_size=1, max_size=12), readers)
def test_a_message_decodes_the_same_whatever_comes_with_it(values, reader):
    assert_the_same_alone_and_together(values, *reader)


@seeded(200)
@given(inputs.batches)
def test_every_event_of_a_message_is_accounted_for(batch):
    raw, count = batch
    events, refused = decode(raw, PLAIN)
    records = [record for _, record in parsing.split(raw)]
    assert len(records) == count
    # An impression that carries its reward is two events.
    count += sum(each.get("type") == "impression" and is_set(each, "reward") for each in records)
    assert len(events) + len(refused) == count
    if count == 1:
        assert (events[0].raw if events else refused[0].source.value) == raw


@seeded(500)
@given(any_bytes, readers)
def test_any_bytes_decode_to_parts_that_decode_to_themselves(raw, reader):
    events, refused = decode(raw, *reader)
    assert events or refused or reader[0] is MAPPED
    for event in events:
        assert decode(event.raw, *reader) == ([event], [])
    for letter in refused:
        again, [repeated] = decode(letter.source.value, *reader)
        assert (again, repeated.reason) == ([], letter.reason)
        assert letter.message.isprintable()
        assert len(letter.message) < 1000
