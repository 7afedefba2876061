"""How a run warns its user."""

import warnings

from sgdlm.errors import SgdlmWarning


def warn(message: str) -> None:
    warnings.warn(message, SgdlmWarning, stacklevel=2)
