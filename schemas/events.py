"""The JSON Schema of each event. Each stands alone, so that a registry can hold it."""

from thompson_agent.core import limits


def field(description, **rules):
    return {"description": description, **rules}


def optional(rules):
    kinds = rules["type"] if isinstance(rules["type"], list) else [rules["type"]]
    return {**rules, "type": [*kinds, "null"]}


def name(description):
    """Text, a whole number that stands for its digits, or a boolean for its word."""
    return field(
        description,
        type=["string", "integer", "boolean"],
        minLength=1,
        maxLength=limits.ID_LENGTH,
        minimum=1 - 2**53,
        maximum=2**53 - 1,
    )


def text(description):
    return field(description, type="string", minLength=1, maxLength=limits.ID_LENGTH)


def arms(description, **rules):
    items = name("An arm.")
    return optional(field(description, type="array", items=items, maxItems=limits.ARMS, **rules))


def whole(description, least, most):
    return field(description, type="integer", minimum=least, maximum=most)


def chance(description):
    return field(description, type="number", exclusiveMinimum=0, maximum=1)


def given(*fields):
    return {"required": [*fields], "properties": {key: {"not": {"type": "null"}} for key in fields}}


def absent(*fields):
    return {"properties": {key: {"type": "null"} for key in fields}}


def event(kind, description, properties, required, example, **rules):
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": kind,
        "description": description,
        "type": "object",
        "properties": {"type": {"const": kind}, **properties},
        "required": required,
        **rules,
        "examples": [{"type": kind, "experiment": "home", **example}],
    }


DATE = r"^(19[7-9]\d|[2-9]\d{3})-\d\d-\d\d"
TIME = r"([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?$"
INPUT = {
    "experiment": {**name("The experiment."), "pattern": r"^[^\u0000-\u001f]+$"},
    "event_id": optional(name("A second event with this id is dropped.")),
    "timestamp": field(
        "When it happened: ISO 8601, or epoch seconds, milliseconds, microseconds or nanoseconds.",
        type=["string", "number", "null"],
        pattern=rf"{DATE}{TIME}|^\d{{1,19}}(\.\d+)?$",
        minimum=0,
        exclusiveMaximum=1e20,
    ),
    "segment": optional(name("A group of users with posteriors of its own.")),
}
UNITS = {
    "unit": optional(name("The user or visitor, by which a reward can find its decision.")),
    "previous_unit": optional(name("Another id of the same person, which is linked to unit.")),
}
CONTEXT = field(
    "A contextual experiment reads a flat object of text, numbers and booleans. Others ignore it.",
)
OUTPUT = {
    "experiment": text("The experiment."),
    "timestamp": field("Epoch milliseconds.", type="integer", minimum=0),
}
ANSWER = {
    **OUTPUT,
    "request_id": optional(text("The request's id. Null if it had none, or nobody asked.")),
    "segment": text("Present if the decision is for a segment."),
}
CHOICE = {
    "decision_id": text("Unique. Send it back with the reward."),
    "arm": text("The arm to show."),
    "probability": chance("The probability with which this arm was drawn."),
}
POSITION = {
    **CHOICE,
    "position": whole("The place in the slate, from 1.", 1, limits.SLATE),
    "probability": chance("The probability of this arm at this position."),
    "estimated": field("The probability is a Monte Carlo estimate.", type="boolean"),
}
SHAPES = {"type": "array", "items": {"type": "number", "exclusiveMinimum": 0}}
POSTERIORS = field(
    "For choosing among a subset of the arms. Left out if the record would be too large.",
    type="object",
    required=["family", "arms"],
    properties={
        "family": text("`beta` or `logistic`. A reader ignores a family that it does not know."),
        "arms": field("Every active arm.", type="array", items=text("An arm.")),
        "alpha": field("Of the family `beta`: one for each arm, already reshaped.", **SHAPES),
        "beta": field("As alpha.", **SHAPES),
        "features": field(
            "Of the family `logistic`: how a context becomes columns.",
            type="array",
            items={"type": "object", "required": ["type", "name", "column"]},
        ),
        "means": field("Base64 of little-endian float16, as [column, arm].", type="string"),
        "deviations": field("As means. They are already reshaped.", type="string"),
    },
)
STAMP = 1767225600000
DRAWN = {"decision_id": "d1", "arm": "a", "probability": 0.71}

INPUTS = {
    "reward": event(
        "reward",
        "One outcome, or the totals of many outcomes of one arm.",
        {
            **INPUT,
            "arm": optional(name("The arm that was shown.")),
            "decision_id": optional(name("The decision or impression that earned the reward.")),
            **UNITS,
            "reward": field("Within reward_range.", type=["number", "boolean", "null"]),
            "trials": optional(whole("The number of outcomes.", 0, limits.TRIALS)),
            "successes": optional(
                field("At most trials.", type="number", minimum=0, maximum=limits.TRIALS)
            ),
        },
        ["experiment"],
        {"arm": "a", "reward": 1},
        oneOf=[
            {
                "title": "one outcome",
                "allOf": [given("reward"), absent("trials", "successes")],
                "anyOf": [given("arm"), given("decision_id"), given("unit")],
            },
            {
                "title": "totals",
                "allOf": [given("arm", "trials", "successes"), absent("reward", "decision_id")],
            },
        ],
    ),
    "request": event(
        "request",
        f"Asks for decisions. Count times slate is at most {limits.COUNT}.",
        {
            **INPUT,
            "request_id": optional(name("Copied to the answer. A repeat is dropped.")),
            **UNITS,
            "context": CONTEXT,
            "count": optional(whole("Decisions or slates; 1 if absent.", 1, limits.COUNT)),
            "slate": optional(whole("Ask for slates of this many arms.", 1, limits.SLATE)),
            "eligible": arms("Choose only among these arms.", minItems=1),
            "exclude": arms("Never choose these arms."),
        },
        ["experiment"],
        {"request_id": "r1", "eligible": ["a", "b"]},
    ),
    "impression": event(
        "impression",
        "A decision that was made outside the agent.",
        {
            **INPUT,
            "decision_id": optional(name("Unique within the experiment.")),
            **UNITS,
            "context": CONTEXT,
            "arm": name("The arm that was shown."),
            "probability": optional(chance("The probability with which the arm was drawn.")),
            "restricted": optional(
                field("It was not a plain draw from the allocation.", type="boolean")
            ),
            "fallback": optional(field("There was no allocation to draw from.", type="boolean")),
            "reward": field("Its outcome, if known already.", type=["number", "boolean", "null"]),
            "position": optional(whole("The place in a slate, from 1.", 1, limits.SLATE)),
            "arm_count": optional(
                whole("How many arms it was drawn among. Give it for a subset.", 1, limits.ARMS)
            ),
        },
        ["type", "experiment", "arm"],
        DRAWN,
        anyOf=[given("decision_id"), given("unit")],
    ),
    "identify": event(
        "identify",
        "Two ids belong to one person, as after a login.",
        {
            **{key: rules for key, rules in INPUT.items() if key != "segment"},
            "experiment": INPUT["experiment"]
            | {"description": 'The experiment, or "*" for all in the config.'},
            "unit": name("The id that the person has now."),
            "previous_unit": name("The id that the person had before."),
        },
        ["type", "experiment", "unit", "previous_unit"],
        {"unit": "user-42", "previous_unit": "anon-7"},
    ),
    "arms": event(
        "arms",
        "Adds and retires arms. No arm is in both lists.",
        {
            **INPUT,
            "add": arms("Arms to add or bring back."),
            "retire": arms("Arms to stop choosing."),
            "features": field("For a contextual experiment: by arm, an object like a context."),
            "prior": field(
                "The Beta prior of the arms that are new.",
                anyOf=[
                    {"enum": ["fitted", None]},
                    {
                        "type": "array",
                        "items": {"type": "number", "minimum": 0.001, "maximum": 1e12},
                        "minItems": 2,
                        "maxItems": 2,
                    },
                ],
            ),
        },
        ["type", "experiment"],
        {"add": ["d"], "retire": ["b"]},
        anyOf=[
            {"required": [key], "properties": {key: {"type": "array", "minItems": 1}}}
            for key in ("add", "retire")
        ],
    ),
    "control": event(
        "control",
        "An operator's order for a whole experiment.",
        {
            **INPUT,
            "segment": {"type": "null"},
            "action": {"enum": ["pause", "resume", "reset", "delete"]},
            "arm": optional(name("With pause: the arm that gets all traffic.")),
        },
        ["type", "experiment", "action"],
        {"action": "pause", "arm": "a"},
        **{
            "if": {"properties": {"action": {"const": "pause"}}},
            "then": given("arm"),
            "else": absent("arm"),
        },
    ),
}

OUTPUTS = {
    "decision": event(
        "decision",
        "The arm to show.",
        ANSWER | CHOICE,
        ["type", *OUTPUT, "request_id", *CHOICE],
        {"request_id": "r1", **DRAWN, "timestamp": STAMP},
    ),
    "slate": event(
        "slate",
        "Several different arms, best first.",
        {
            **ANSWER,
            "decisions": {
                "type": "array",
                "minItems": 1,
                "maxItems": limits.SLATE,
                "items": {"type": "object", "properties": POSITION, "required": [*POSITION]},
            },
        },
        ["type", *OUTPUT, "request_id", "decisions"],
        {
            "request_id": "r2",
            "timestamp": STAMP,
            "decisions": [{**DRAWN, "position": 1, "estimated": False}],
        },
    ),
    "allocation": event(
        "allocation",
        "The probability with which each arm is now chosen.",
        {
            **OUTPUT,
            "segment": optional(text("Null for the whole experiment.")),
            "version": field("Rises with each allocation.", type="integer", minimum=0),
            "probabilities": field(
                "By arm, adding up to 1. Empty if withdrawn, which Kafka carries as a tombstone.",
                type="object",
                additionalProperties={"type": "number", "minimum": 0, "maximum": 1},
            ),
            "min_probability": field(
                "The floor in force; 1 during the warm-up.", type="number", minimum=0, maximum=1
            ),
            "paused_on": optional(text("The arm that gets all traffic during a pause.")),
            "posteriors": POSTERIORS,
        },
        ["type", *OUTPUT, "segment", "version", "probabilities"],
        {"segment": None, "version": 42, "probabilities": {"a": 0.7, "b": 0.3}, "timestamp": STAMP},
    ),
}
