"""What the package raises and warns with."""

import warnings

from sgdlm.wording import printable


class _PlainText(Exception):
    """Messages quote users' names and paths, and end up on a terminal."""

    def __str__(self) -> str:
        return printable(super().__str__())


class SgdlmError(_PlainText):
    """The base of every error raised on purpose. The command line prints it and exits with status 1.

    Examples
    --------
    >>> import sgdlm
    >>> issubclass(sgdlm.InputError, sgdlm.SgdlmError)
    True
    """


class InputError(SgdlmError, ValueError):
    """Bad data, settings, arguments or store. The command line exits with status 2.

    Examples
    --------
    >>> import sgdlm
    >>> sgdlm.Config(horizn=5)
    Traceback (most recent call last):
    sgdlm.errors.InputError: unknown setting 'horizn'. Did you mean 'horizon'?
    """


class CallError(InputError, TypeError):
    """An argument that is missing, unknown, in the wrong place, of the wrong kind or out of range."""


class NumericalError(SgdlmError, ArithmeticError):
    """A computation that cannot give a trustworthy answer."""


class DeviceError(SgdlmError):
    """A device that is missing, out of memory, or disagrees with the dense reference."""


class ClusterError(SgdlmError):
    """A Dask cluster that cannot be reached, or has no worker left to use."""


class SgdlmWarning(_PlainText, UserWarning):
    """A doubt about the data or a result. The work goes on, but someone should look.

    Examples
    --------
    >>> import sgdlm, warnings
    >>> warnings.simplefilter("error", sgdlm.SgdlmWarning)  # to stop at the first doubt
    """


def warn(message: str) -> None:
    warnings.warn(message, SgdlmWarning, stacklevel=2)
