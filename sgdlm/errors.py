"""What the package raises and warns with."""

import warnings


class SgdlmError(Exception):
    """A failure whose message says all that the user needs. The command line exits with status 1."""


class InputError(SgdlmError, ValueError):
    """Bad data, settings or store. The command line exits with status 2."""


class CallError(InputError, TypeError):
    """An argument that is missing, unknown, in the wrong place, of the wrong kind or out of range."""


class NumericalError(SgdlmError, ArithmeticError):
    """A computation that cannot give a trustworthy answer."""


class DeviceError(SgdlmError):
    """A device that is missing, out of memory, or disagrees with the dense reference."""


class ClusterError(SgdlmError):
    """A Dask cluster that cannot be reached, or has no worker left to use."""


class SgdlmWarning(UserWarning):
    """The run goes on, but someone should look."""


def warn(message: str) -> None:
    warnings.warn(message, SgdlmWarning, stacklevel=2)
