"""What the package raises and warns with."""


class SgdlmError(Exception):
    """A failure whose message says all that the user needs. The command line exits with status 1."""


class InputError(SgdlmError, ValueError):
    """Bad data, settings or store. The command line exits with status 2."""


class NumericalError(SgdlmError, ArithmeticError):
    """A computation that cannot give a trustworthy answer."""


class SgdlmWarning(UserWarning):
    """The run goes on, but someone should look."""
