"""The states of a remembered decision, what moves it between them, and what it counts as in each.

A decision is a row of a store. It has a `State`, and apart from that its `Window` is open or
closed. Together they give its roles: the counts that it is a part of. `join.ledger` makes every
move, and reports each role that a row loses or gains, so the counts always agree with the rows.
"""

from enum import IntEnum

import numpy as np

from thompson_agent.core.arrays import Array


class State(IntEnum):
    """The values are bits of the stored column `state`."""

    UNREWARDED = 0
    REWARDED = 1
    IMPUTED = 64
    """It has no reward, and the model counts it as 0 for now. See `statistics.imputation`."""
    REVISIT = 32
    """Under `trial = "unit"`, it is part of a trial that an earlier decision started."""
    PLACEHOLDER = 5
    """It stands in for an impression that has not come, and has the rewards that did."""
    EMPTY_PLACEHOLDER = 4


SUCCESS, STAMPED, OVERDUE = np.uint8(2), np.uint8(8), np.uint8(16)
"""The column's other bits: the outcome was judged a success; the decision came with its own time;
it arrived after its window had ended."""


class Move(IntEnum):
    REWARD = 0
    """It gets a reward, or what its rewards amount to changes."""
    RETRACT = 1
    """Its rewards turn out to belong to another row."""
    IMPUTE = 2
    JOIN_TRIAL = 3
    """An earlier decision of its unit turns out to have started its trial."""
    START_TRIAL = 4


class Window(IntEnum):
    OPEN = 0
    CLOSED = 1
    CLOSED_COUNTING_SILENCE = 2


class Role:
    """Each is one bit. They are plain numbers, since numpy is slow to take an enum's."""

    PULL, WAITING, IMPUTED_ZERO, SILENCE, OPEN_REWARD, CLOSED_REWARD = 1, 2, 4, 8, 16, 32
    ANY_REWARD = OPEN_REWARD | CLOSED_REWARD
    ANY_OUTCOME = ANY_REWARD | SILENCE | IMPUTED_ZERO
    ANY_OPEN = WAITING | OPEN_REWARD


TRANSITIONS = {
    State.UNREWARDED: {
        Move.REWARD: State.REWARDED,
        Move.IMPUTE: State.IMPUTED,
        Move.JOIN_TRIAL: State.REVISIT,
    },
    State.IMPUTED: {Move.REWARD: State.REWARDED, Move.JOIN_TRIAL: State.REVISIT},
    State.REWARDED: {
        Move.REWARD: State.REWARDED,
        Move.RETRACT: State.UNREWARDED,
        Move.JOIN_TRIAL: State.REVISIT,
    },
    State.REVISIT: {Move.START_TRIAL: State.UNREWARDED},
    State.EMPTY_PLACEHOLDER: {Move.REWARD: State.PLACEHOLDER},
    State.PLACEHOLDER: {Move.REWARD: State.PLACEHOLDER, Move.RETRACT: State.EMPTY_PLACEHOLDER},
}
"""A pull begins as `UNREWARDED`. A move that is not listed leaves the row as it is."""

ROLES = {
    State.UNREWARDED: (Role.WAITING, 0, Role.SILENCE),
    State.IMPUTED: (Role.WAITING | Role.IMPUTED_ZERO, 0, Role.SILENCE),
    State.REWARDED: (Role.OPEN_REWARD, Role.CLOSED_REWARD, Role.CLOSED_REWARD),
    State.REVISIT: (0, 0, 0),
    State.EMPTY_PLACEHOLDER: (0, 0, 0),
    State.PLACEHOLDER: (Role.CLOSED_REWARD, Role.CLOSED_REWARD, Role.CLOSED_REWARD),
}
"""For each `Window`, in its order. Beside these, a row in one of the `PULLS` is always a pull."""
PULLS = [State.UNREWARDED, State.IMPUTED, State.REWARDED]

# The same tables as arrays, which are looked up with the whole stored byte.
_BYTES = np.arange(128, dtype=np.uint8)
_STATES = [max(state for state in State if state & byte == state) for byte in range(128)]
STATE_OF = np.array(_STATES, np.uint8)
IS_PLACEHOLDER = np.isin(STATE_OF, [State.PLACEHOLDER, State.EMPTY_PLACEHOLDER])
CAN_MOVE = np.array([[move in TRANSITIONS[state] for state in _STATES] for move in Move])
"""[move, byte]"""
MOVED: Array = _BYTES & (STAMPED | OVERDUE) | np.array(
    [[TRANSITIONS[state].get(move, state) for state in _STATES] for move in Move], np.uint8
)
"""[move, byte]: the byte after the move. The new outcome has yet to be judged."""
ROLES_OF = np.array([ROLES[state] for state in _STATES], np.uint8).T.copy()
"""[window, byte]"""
ROLES_OF[:, np.isin(STATE_OF, PULLS)] |= Role.PULL
ROLES_OF[:, _BYTES & OVERDUE > 0] = ROLES_OF[Window.CLOSED_COUNTING_SILENCE, _BYTES & OVERDUE > 0]
