"""The scales on which a scenario can state a condition."""

from enum import IntEnum


class Term(IntEnum):
    """What a condition is a weighted sum of. Each kind is a function of the one before."""

    LINEAR = 0  # z
    LOG_RETURN = 1
    VALUE = 2  # a simple return, or a level
