"""What the package raises and warns with.

Messages are written for the command line. As text in Python, their flags become the arguments of those names.
"""

import re
import warnings

_SWITCHES = "percent|allow-gap|skip-data-block"
_OPTIONS = (
    "calendar|column|date-order|decimal|device|draws|events|forecast-from|horizon|importance-draws|out"
    "|parameters|parents|particles|preset|recouple|resume|scheduler|sheet|train-until|transform|tune-until"
    "|until|values|warmup|workers"
)
_CHOICES = (
    "prices|returns|log-returns|levels|day-first|month-first|analytic|paper|cpu|[.,]|[0-9]{4}-[0-9-]{5}"
)
_FLAG = re.compile(rf"(?<=\s)--(?:({_SWITCHES})|({_OPTIONS})(?: ({_CHOICES}))?)(?![\w-])")
_TOML_SWITCH = re.compile(r"(?<=\s)([a-z_]+) = (true|false)\b")


def _as_argument(flag: re.Match[str]) -> str:
    name = (flag[1] or flag[2]).replace("-", "_")
    return f"{name}=True" if flag[1] else f"{name}={flag[3]!r}" if flag[3] else f"`{name}`"


class _Worded(Exception):
    @property
    def with_flags(self) -> str:
        return super().__str__()

    def __str__(self) -> str:
        text = _FLAG.sub(_as_argument, self.with_flags)
        return _TOML_SWITCH.sub(lambda switch: f"{switch[1]}={switch[2].title()}", text)


def for_command_line(message: object) -> str:
    return message.with_flags if isinstance(message, _Worded) else str(message)


class SgdlmError(_Worded):
    """A failure whose message says all that the user needs. The command line exits with status 1."""


class InputError(SgdlmError, ValueError):
    """Bad data, settings or store. The command line exits with status 2."""


class CallError(InputError, TypeError):
    """An argument that is missing, unknown, in the wrong place or of the wrong kind."""


class NumericalError(SgdlmError, ArithmeticError):
    """A computation that cannot give a trustworthy answer."""


class DeviceError(SgdlmError):
    """A device that is missing, out of memory, or disagrees with the dense reference."""


class ClusterError(SgdlmError):
    """A Dask cluster that cannot be reached, or has no worker left to use."""


class SgdlmWarning(_Worded, UserWarning):
    """The run goes on, but someone should look."""


def warn(message: str) -> None:
    warnings.warn(message, SgdlmWarning, stacklevel=2)
