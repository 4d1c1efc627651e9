"""The schemas and the docs' tables, held to the code."""

import itertools
import json
import re
import tomllib

import pytest
import yaml
from jsonschema import Draft202012Validator

from schemas.events import INPUTS, OUTPUTS
from schemas.generate import ROOT, TABLES, generated
from tests.support.events import config_of, decode
from tests.support.strategies import GOOD_EVENTS, ODD_VALUES, USUAL_VALUES
from thompson_agent.codec.decoder import Decoder
from thompson_agent.codec.event import ABSENT_IF_UNUSABLE, CONTEXTS
from thompson_agent.core import limits
from thompson_agent.core.refusals import Reason

VALIDATORS = {
    path.stem: Draft202012Validator(json.loads(path.read_text()))
    for path in (ROOT / "schemas").glob("*.json")
}
EVENTS_PAGE = (ROOT / "docs/events.md").read_text()
CONFIG_PAGE = (ROOT / "docs/configuration.md").read_text()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def table_under(heading):
    section = EVENTS_PAGE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return dict(re.findall(r"^\| `(\w+)` \| ([^|]+) \|", section, re.MULTILINE))


def test_generated_files_are_current():
    stale = [path.name for path, text in generated().items() if path.read_text() != text]
    assert not stale, "run python -m schemas.generate"
    assert set(re.findall(r"<!-- settings: (\S+) -->", CONFIG_PAGE)) == set(TABLES)


@pytest.mark.parametrize("name", [*INPUTS, *OUTPUTS, "config"])
def test_each_schema_is_valid_and_accepts_its_examples(name):
    validator = VALIDATORS[name]
    validator.check_schema(validator.schema)
    for example in validator.schema.get("examples", [{}]):
        validator.validate(example)


@pytest.mark.parametrize("good", GOOD_EVENTS, ids=str)
def test_the_schemas_and_the_decoder_give_one_verdict(good):
    """They differ only where the decoder is lenient, or a rule is beyond JSON Schema."""
    validator = VALIDATORS[good.get("type", "reward")]
    decoder = Decoder(config_of())
    values = [each for each in ODD_VALUES if not re.search("nan|inf|ud800", ascii(each))]
    fields = validator.schema["properties"].keys() - {"type"}
    fields -= set(CONTEXTS)  # Both take anything there, and only the model judges it.
    for field, odd in itertools.product(sorted(fields), [True, False]):
        for value in values if odd else USUAL_VALUES[field]:
            record = {"experiment": "home", **good, field: value}
            _, refused = decode(record, decoder)
            if validator.is_valid(record):
                beyond = "at most trials|in both add and retire"
                assert not refused or re.search(beyond, refused[0].message), record
            elif not refused:
                lenient = field == "restricted" or field in ABSENT_IF_UNUSABLE
                assert type(value) is str or value == 2**63 or lenient, record


def test_the_examples_in_the_docs_are_valid():
    lines = "".join(blocks(EVENTS_PAGE, "json")).splitlines()
    kinds = set()
    for record in map(json.loads, lines):
        kinds.add(kind := record.get("type", "reward"))
        VALIDATORS[kind].validate(record)
        assert bool(decode(record)[0]) == (kind in INPUTS)
    assert kinds == {*INPUTS, *OUTPUTS}
    for text in blocks(CONFIG_PAGE + (ROOT / "docs/inputs.md").read_text(), "toml"):
        VALIDATORS["config"].validate(tomllib.loads(text))
        assert config_of(text) != config_of("")


@pytest.mark.parametrize(
    "text", ["[kafka]\nbrokers = 1", "[defaults]\nwindow = 10", "[log]\nlevel = 'x'"]
)
def test_the_config_schema_refuses_what_the_loader_does(text):
    assert not VALIDATORS["config"].is_valid(tomllib.loads(text))
    with pytest.raises(ValueError, match="validation error"):
        config_of(text)


def test_the_docs_name_every_field_limit_and_reason():
    for schema in INPUTS.values():
        assert all(f"`{field}`" in EVENTS_PAGE for field in schema["properties"])
    assert [*table_under("Dead letters")] == [*Reason]
    stated = {name: f"{value:,}" for name, value in vars(limits).items() if type(value) is int}
    assert table_under("Limits") == stated


def test_every_reference_in_asyncapi_resolves():
    text = (ROOT / "schemas/asyncapi.yaml").read_text()
    references = re.findall(r"\$ref: '?([^'\n]+)", text)
    assert {ref for ref in references if ref[0] != "#"} == {f"./{k}.json" for k in INPUTS | OUTPUTS}
    document = yaml.safe_load(text)
    for reference in (ref for ref in references if ref[0] == "#"):
        target = document
        for step in reference.split("/")[1:]:
            assert step in target, reference
            target = target[step]
