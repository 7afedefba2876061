"""The class that does the work of each kind of value."""

from sgdlm.config import Config
from sgdlm.values.base import Values
from sgdlm.values.kinds import kind_named
from sgdlm.values.levels import Levels
from sgdlm.values.returns import Returns

_CLASSES: tuple[type[Values], ...] = Returns, Levels


def values_class(config: Config) -> type[Values]:
    return next(each for each in _CLASSES if each.kind is kind_named(config.values))
