"""Fixed limits on what input can grow. Those that users may change are experiment settings."""

from collections.abc import Collection

import orjson

MESSAGE_BYTES = 16 * 1024 * 1024
"""One Kafka message, or one line of a file."""
MESSAGE_EVENTS = 100_000
"""Events in one message."""
MESSAGE_COPIES = 1_000_000
"""Events that one message becomes, where its records are for several experiments or inputs."""
EVENT_BYTES = 512 * 1024
"""One event within a message."""
RECORD_BYTES = 900_000
"""Any value that the agent writes: under Kafka's default 1 MB, with room for key and headers."""
NESTING = 32
"""Depth of JSON within an event."""
ID_LENGTH = 256
"""Characters in an id, or in the name of an experiment, arm or segment."""
COUNT = 1_000_000
"""Decisions that one request asks for."""
SLATE = 200
"""Positions in a slate."""
TRIALS = 10**15
"""Trials in one event, and observations of one arm: floats count exactly up to here."""
PRIOR_COUNTS = (0.001, 1e12)
"""The least and the most for each parameter of a Beta prior."""
ARMS = 20_000
"""Arms of one experiment, retired ones included."""
POSTERIORS = 2_000_000
"""Arms times segments in one experiment."""
FEATURES = 128
"""Features in one experiment's contexts, and again in its arms."""
CONTEXTUAL_ARMS = 1000
"""Arms of a contextual experiment, retired ones included."""
UNIT_EVENTS = 1000
"""Remembered rewards of one unit in one experiment. Those that name a decision may exceed it."""
UNIT_MEMORY = 90 * 24 * 60 * 60 * 1000
"""Milliseconds by which a unit's links, and its decisions that earned, outlast its others."""
PERSON_IDS = 50
"""Ids that are linked as one person."""
CLOCK_SKEW = 5 * 60 * 1000
"""Milliseconds by which two clocks may differ."""
EXPERIMENTS = 10_000
"""Experiments in one home partition, or in one snapshot file."""
QUEUED = 1_000_000
"""Requests of one experiment that wait for their turn."""
WAITING_BYTES = 256 * 1024 * 1024
"""The held rewards of one experiment; the same again for its queued requests."""


def fits_allocation(arms: Collection[str]) -> bool:
    """Whether an allocation over these arms fits one record, at 25 bytes a probability."""
    return len(orjson.dumps(list(arms))) + 25 * len(arms) <= RECORD_BYTES
