"""How much work keeps a GPU full."""

from sgdlm.engines.samples.request import Request

_FULL_DRAWS = 124_000  # An elimination has a thread for each draw, and an A100 holds about this many.
_MOST_DAYS = 16


def days_to_fill(request: Request) -> int:
    return min(-(-_FULL_DRAWS // len(request.draws)), _MOST_DAYS)
