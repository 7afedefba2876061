"""The flags that screening puts on each series and day."""

from enum import IntFlag


class Status(IntFlag):
    """What was unusual about a series on a day; 0 if nothing was."""

    NOT_LISTED = 1
    WARMING_UP = 2
    MISSING = 4
    STALE = 8
    JUMP = 16
    DELISTED = 32
    DUPLICATE = 64
    SPANS_GAP = 128
    CLOSED = 256
    BREAK = 512
