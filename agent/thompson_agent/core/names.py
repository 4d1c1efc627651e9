"""The one rule for names and ids, in events, in the config and in the client."""

from numbers import Integral

import numpy as np

EVERY_EXPERIMENT = "*"
"""Stands for all experiments of the config, in an input's `values` and in an identify event."""


def as_name(value: object) -> str | None:
    """The name that a value stands for, or None if it stands for none.

    Text is itself, a whole number is its digits, and a boolean is "true" or "false". The caller
    holds the name to `limits.ID_LENGTH`.

    >>> [as_name(value) for value in ("a", 7, 7.0, True, "", 0.5, None)]
    ['a', '7', '7', 'true', None, None, None]
    """
    if isinstance(value, str):
        try:
            # Encoding finds lone surrogates, and gives the text of a subclass such as an enum.
            return value.encode().decode() or None
        except UnicodeEncodeError:
            return None
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, Integral):
        # A JSON parser may have rounded a number that is wider than 64 bits.
        return str(int(value)) if -(2**63) <= int(value) < 2**64 else None
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        # A larger float has lost digits.
        return str(int(value))
    return None
