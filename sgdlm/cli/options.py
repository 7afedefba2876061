"""Arguments and options, declared once for every command that takes them.

Settings default to None, which means "not given": the file, the store or the preset then decides.
"""

import inspect
from collections.abc import Callable, Mapping
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from sgdlm import config
from sgdlm.config import Config

Command = TypeVar("Command", bound=Callable[..., None])

Input = Annotated[Path, typer.Argument(metavar="INPUT", help="A file, folder or pattern; see `sgdlm read`.")]
Store = Annotated[Path, typer.Argument(metavar="STORE", help="A store made by sgdlm run.")]
Results = Annotated[Path, typer.Option(metavar="PATH.zarr", help="A new path for the results.")]
ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="FILE.toml", help="Settings; flags override the file.")
]

# Each setting's flag, by its panel in the help: the type that Typer parses, and its placeholder.
_PANELS: dict[str, dict[str, tuple[Any, str | None]]] = {
    "Input": {
        "values": (config.Values, None),
        "percent": (bool, None),
        "date_order": (config.DateOrder, None),
        "decimal": (config.DecimalMark, None),
        **dict.fromkeys(("column", "sheet", "encoding"), (str, "NAME")),
        "events": (Path, "FILE"),
    },
    "Dates": {
        **dict.fromkeys(("train_until", "tune_until", "forecast_from", "until"), (str, "DATE")),
        "calendar": (str, "NAME"),
        "allow_gap": (bool, None),
    },
    "Model": {
        "preset": (config.Preset, None),
        "transform": (config.Transform, None),
        "parents": (str, "K|FILE"),
        "factors": (int, "K"),
        "lags": (int, "L"),
        **dict.fromkeys(("predictors", "sectors"), (Path, "FILE")),
        "horizon": (int, "H"),
    },
    "Computation": {
        "recouple": (config.Recouple, None),
        "importance_draws": (int, "N"),
        "draws": (int, "R"),
        "seed": (int, "S"),
    },
    "Hardware": {
        "device": (config.Device, None),
        **dict.fromkeys(("threads", "workers"), (int, "N")),
        "scheduler": (str, "ADDRESS"),
        "cluster_timeout": (float, "SECONDS"),
    },
}
_FLAGS = {name: (panel, *flag) for panel, flags in _PANELS.items() for name, flag in flags.items()}
EVERY_SETTING, HARDWARE = tuple(_FLAGS), tuple(_PANELS["Hardware"])
READING = tuple(name for name in _FLAGS if name in config.READ_SETTINGS)


def setting_flags(*names: str) -> Callable[[Command], Command]:
    """Give a command the flags of these settings, which it receives as its `**settings`."""

    def decorate(command: Command) -> Command:
        *own, _ = inspect.signature(command).parameters.values()
        flags = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=_flag(name)) for name in names
        ]
        vars(command)["__signature__"] = inspect.Signature([*own, *flags])
        return command

    return decorate


def _flag(name: str) -> Any:
    """Annotate a setting's parameter with the help and default that `Config` declares."""
    field, (panel, kind, metavar) = Config.model_fields[name], _FLAGS[name]
    default = "" if field.default is None or field.default is False else f" Default: {field.default}."
    flag, text = "--" + name.replace("_", "-"), f"{field.description}{default}"
    return Annotated[kind | None, typer.Option(flag, help=text, metavar=metavar, rich_help_panel=panel)]


def build_config(file: Path | None, settings: Mapping[str, Any], kind: type[Config] = Config) -> Any:
    """Read the settings of `file`, overridden by those of the flags that were really given."""
    given = {name: value for name, value in settings.items() if value is not None}
    return kind(**given) if file is None else kind.from_toml(file, **given)
