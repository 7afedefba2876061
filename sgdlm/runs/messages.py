"""How a run warns its user, and what it calls a row."""

import warnings

from sgdlm.errors import SgdlmWarning
from sgdlm.inputs.spacing import Spacing, row_name


def warn(message: str) -> None:
    warnings.warn(message, SgdlmWarning, stacklevel=2)


def row_word(spacing: Spacing) -> str:
    return row_name({"spacing": spacing.name})
