"""The OpenAPI description of `serve`. Its bodies are built from the schemas of the events."""

from schemas.events import CHOICE, INPUTS, POSITION, field, name, optional, text
from thompson_agent.core import limits
from thompson_agent.serve.bodies import BODY_BYTES, BODY_SECONDS


def ref(component):
    return {"$ref": f"#/components/schemas/{component}"}


def record(description, properties, **rules):
    """An object that has all of these properties and no others, unless `rules` says otherwise."""
    shape = {"properties": properties, "required": [*properties], "additionalProperties": False}
    return field(description, type="object", **shape | rules)


def as_json(schema, **more):
    return {"content": {"application/json": {"schema": schema}}, **more}


def post(operation, summary, body, success, failures, failure):
    """`success` and `failures` are by status. Every failure has the schema named `failure`."""
    refusals = {status: as_json(ref(failure), description=why) for status, why in failures.items()}
    return {
        "post": {
            "operationId": operation,
            "summary": summary,
            "requestBody": as_json(ref(body)),
            "responses": dict(sorted((success | refusals).items())),
        }
    }


def named(path):
    schema = {**text("The experiment."), "pattern": r"^[^\u0000-\u001f]+$", "examples": ["home"]}
    return {
        "parameters": [{"name": "name", "in": "path", "required": True, "schema": schema}]
    } | path


def get(operation, summary, answers):
    plain = {"content": {"text/plain": {"schema": {"type": "string"}}}}
    responses = {status: {"description": what, **plain} for status, what in answers.items()}
    operation = {"operationId": operation, "summary": summary, "security": []}
    return {"get": operation | {"responses": responses}}


REQUEST, REWARD = INPUTS["request"]["properties"], INPUTS["reward"]
NARROWING = {key: REQUEST[key] for key in ("segment", "eligible", "exclude")}
UNIT = optional(name("A user or a session, which keeps its arm while the allocation allows."))
LINK = {"previous_unit": REQUEST["previous_unit"]}
IS_FALLBACK = field("The arm came from a fallback, and not from an allocation.", type="boolean")
DECISION = {
    "experiment": text("The experiment."),
    **CHOICE,
    "segment": optional(text("As in the request.")),
    "is_fallback": IS_FALLBACK,
}
CAUSE = field("The cause, for people.", type="string")

SCHEMAS = {
    "Choice": record(
        "What to choose among. Every field is optional.",
        {
            "unit": UNIT,
            **LINK,
            **NARROWING,
            "context": field(
                "What is known of the visitor, for a contextual experiment.",
                type=["object", "null"],
                propertyNames=text("A feature."),
                additionalProperties={"type": ["string", "number", "boolean", "null"]},
                maxProperties=limits.FEATURES,
            ),
            "fallback": field(
                "Serves when no allocation is known or no arm is left: an arm, arms to split "
                "evenly, or arms with weights.",
                anyOf=[
                    optional(name("An arm.")),
                    {"type": "array", "items": name("An arm."), "minItems": 1},
                    {
                        "type": "object",
                        "propertyNames": text("An arm."),
                        "additionalProperties": {"type": "number", "minimum": 0},
                        "minProperties": 1,
                    },
                ],
            ),
            "slate": REQUEST["slate"] | {"description": "Ask for a slate of this many arms."},
        },
        required=[],
        examples=[{"unit": "user-42", "exclude": ["b"]}],
    ),
    "Decision": record("The arm to show.", DECISION),
    "Slate": record(
        "Several different arms, best first. It is shorter than asked if the arms run out.",
        {
            "experiment": DECISION["experiment"],
            "decisions": {
                "type": "array",
                "minItems": 1,
                "maxItems": limits.SLATE,
                "items": record("One position.", DECISION | POSITION),
            },
        },
    ),
    "Reward": field(
        f"{REWARD['description']} Other fields are ignored.",
        type="object",
        properties={
            key: rules
            for key, rules in REWARD["properties"].items()
            if key not in ("type", "experiment")
        },
        oneOf=REWARD["oneOf"],
        examples=[{"decision_id": "d1", "reward": 1}],
    ),
    "Identify": record(
        INPUTS["identify"]["description"],
        {key: INPUTS["identify"]["properties"][key] for key in ("unit", "previous_unit")},
        examples=[{"unit": "user-42", "previous_unit": "anon-7"}],
    ),
    "Error": record(
        "Why the request was not served.",
        {"reason": field("The cause as one word, for programs.", type="string"), "error": CAUSE},
    ),
    "EvaluationRequest": field(
        "OpenFeature's evaluation context. A contextual experiment takes any other text, number or "
        "boolean as a feature. Other experiments ignore them.",
        type="object",
        properties={
            "context": optional(
                {"type": "object", "properties": {"targetingKey": UNIT, **LINK, **NARROWING}}
            )
        },
        examples=[{"context": {"targetingKey": "user-42", "plan": "free"}}],
    ),
    "Evaluation": record(
        "The arm, as the value of a string flag.",
        {
            "key": DECISION["experiment"],
            "value": CHOICE["arm"],
            "variant": CHOICE["arm"],
            "reason": {"const": "SPLIT"},
            "metadata": record(
                "The rest of the decision.",
                {key: DECISION[key] for key in ("decision_id", "probability", "is_fallback")},
            ),
        },
    ),
    "EvaluationFailure": record(
        "Why the flag was not evaluated.",
        {
            "key": field("The flag. Absent in bulk evaluation.", type="string"),
            "errorCode": {"enum": ["PARSE_ERROR", "INVALID_CONTEXT", "FLAG_NOT_FOUND", "GENERAL"]},
            "errorDetails": CAUSE,
        },
        required=["errorCode", "errorDetails"],
    ),
}

GUARDS = {
    "400": f"The body is no JSON object, has a bad field, or nests over {limits.NESTING} deep.",
    "401": "The token is missing or wrong.",
    "403": "There is no token, and Host is not an allowed name.",
    "408": f"The body took more than {BODY_SECONDS:g} s to arrive.",
    "413": f"The body has more than {BODY_BYTES} bytes.",
    "415": "The body is not plain application/json.",
}
UNKNOWN = {"404": "The experiment is not in the config and has no allocation."}
NOT_READY = "The experiment is not in the config, and the allocations have not been read yet."
LINK_QUEUED = {"202": as_json({"type": "object"}, description="The event is queued for Kafka.")}
LINK_FAILURES = GUARDS | {"503": "The queue is full. Send the event again."}

PATHS = {
    "/v1/experiments/{name}/choose": named(
        post(
            "choose",
            "Choose an arm or a slate, and log the impressions",
            "Choice",
            {"200": as_json({"oneOf": [ref("Decision"), ref("Slate")]}, description="The choice.")},
            GUARDS | UNKNOWN | {"409": "No arm is left to choose.", "503": NOT_READY},
            "Error",
        )
    ),
    "/v1/experiments/{name}/rewards": named(
        post(
            "reward",
            "Report an outcome",
            "Reward",
            {"202": as_json({"type": "object"}, description="The reward is queued for Kafka.")},
            GUARDS | UNKNOWN | {"503": "The queue is full. Send the reward again."},
            "Error",
        )
    ),
    "/v1/experiments/{name}/identify": named(
        post(
            "identifyInExperiment",
            "Link two ids of one person in this experiment",
            "Identify",
            LINK_QUEUED,
            LINK_FAILURES | UNKNOWN,
            "Error",
        )
    ),
    "/v1/identify": post(
        "identify",
        "Link two ids of one person in every experiment of the config",
        "Identify",
        LINK_QUEUED,
        LINK_FAILURES,
        "Error",
    ),
    "/ofrep/v1/evaluate/flags/{name}": named(
        post(
            "evaluateFlag",
            "Choose an arm for an OpenFeature provider, and log the impression",
            "EvaluationRequest",
            {"200": as_json(ref("Evaluation"), description="The choice.")},
            GUARDS | UNKNOWN | {"500": NOT_READY},
            "EvaluationFailure",
        )
    ),
    "/ofrep/v1/evaluate/flags": post(
        "evaluateFlagsBulk",
        "Always refused, since bulk evaluation cannot tell which arms are shown",
        "EvaluationRequest",
        {},
        GUARDS | {"400": "Bulk evaluation is not offered."},
        "EvaluationFailure",
    ),
    "/healthz": get("health", "Liveness", {"200": "The process answers."}),
    "/readyz": get(
        "readiness",
        "Readiness",
        {"200": "The allocations have been read.", "503": "They have not, and why."},
    ),
    "/metrics": get("metrics", "Metrics", {"200": "In Prometheus's text format."}),
}


def openapi():
    return {
        "openapi": "3.1.0",
        "info": {"title": "thompson-agent serve", "version": "1"},
        "servers": [{"url": "http://127.0.0.1:9465"}],
        # The empty entry is for a service that runs without a token.
        "security": [{"bearer": []}, {"apiKey": []}, {}],
        "paths": PATHS,
        "components": {
            "securitySchemes": {
                "bearer": {"type": "http", "scheme": "bearer"},
                "apiKey": {"type": "apiKey", "in": "header", "name": "X-API-Key"},
            },
            "schemas": SCHEMAS,
        },
    }
