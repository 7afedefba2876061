"""How much work keeps a GPU full."""

from sgdlm.engines.samples.request import Request

# One day's draws fill a card. Further days only cover the gaps while the host reads an answer.
_FULL_DRAWS = 30_000
_MOST_DAYS = 4


def days_to_fill(request: Request) -> int:
    return min(-(-_FULL_DRAWS // len(request.draws)), _MOST_DAYS)
