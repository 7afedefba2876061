"""Arguments and options, declared once for every command that takes them.

Settings default to None, which means "not given": the file, the store or the preset then decides.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from sgdlm import config
from sgdlm.config import Config

Settings = TypeVar("Settings", bound=Config)


def _setting(name: str, panel: str, metavar: str | None = None) -> Any:
    """The flag for a setting, with the help and default that `Config` declares."""
    field = Config.model_fields[name]
    default = "" if field.default is None or field.default is False else f" Default: {field.default}."
    flag = "--" + name.replace("_", "-")
    return typer.Option(flag, help=f"{field.description}{default}", metavar=metavar, rich_help_panel=panel)


Input = Annotated[Path, typer.Argument(metavar="INPUT", help="A file, folder or pattern; see `sgdlm read`.")]
Store = Annotated[Path, typer.Argument(metavar="STORE", help="A store made by sgdlm run.")]
Results = Annotated[Path, typer.Option(metavar="PATH.zarr", help="A new path for the results.")]
ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="FILE.toml", help="Settings; flags override the file.")
]

Values = Annotated[config.Values | None, _setting("values", "Input")]
Percent = Annotated[bool | None, _setting("percent", "Input")]
DateOrder = Annotated[config.DateOrder | None, _setting("date_order", "Input")]
Decimal = Annotated[config.DecimalMark | None, _setting("decimal", "Input")]
Column = Annotated[str | None, _setting("column", "Input", "NAME")]
Sheet = Annotated[str | None, _setting("sheet", "Input", "NAME")]
Encoding = Annotated[str | None, _setting("encoding", "Input", "NAME")]
Events = Annotated[Path | None, _setting("events", "Input", "FILE")]

TrainUntil = Annotated[str | None, _setting("train_until", "Dates", "DATE")]
TuneUntil = Annotated[str | None, _setting("tune_until", "Dates", "DATE")]
ForecastFrom = Annotated[str | None, _setting("forecast_from", "Dates", "DATE")]
Until = Annotated[str | None, _setting("until", "Dates", "DATE")]
Calendar = Annotated[str | None, _setting("calendar", "Dates", "NAME")]
AllowGap = Annotated[bool | None, _setting("allow_gap", "Dates")]

Transform = Annotated[config.Transform | None, _setting("transform", "Model")]
Preset = Annotated[config.Preset | None, _setting("preset", "Model")]
StudyPreset = Annotated[
    config.Preset | None, typer.Option(help="The model to study. Default: paper.", rich_help_panel="Model")
]
Parents = Annotated[str | None, _setting("parents", "Model", "K|FILE")]
Factors = Annotated[int | None, _setting("factors", "Model", "K")]
Lags = Annotated[int | None, _setting("lags", "Model", "L")]
Predictors = Annotated[Path | None, _setting("predictors", "Model", "FILE")]
Sectors = Annotated[Path | None, _setting("sectors", "Model", "FILE")]
Horizon = Annotated[int | None, _setting("horizon", "Model", "H")]

Recouple = Annotated[config.Recouple | None, _setting("recouple", "Computation")]
ImportanceDraws = Annotated[int | None, _setting("importance_draws", "Computation", "N")]
Draws = Annotated[int | None, _setting("draws", "Computation", "R")]
Seed = Annotated[int | None, _setting("seed", "Computation", "S")]

Device = Annotated[config.Device | None, _setting("device", "Hardware")]
Threads = Annotated[int | None, _setting("threads", "Hardware", "N")]
Workers = Annotated[int | None, _setting("workers", "Hardware", "N")]
Scheduler = Annotated[str | None, _setting("scheduler", "Hardware", "ADDRESS")]
ClusterTimeout = Annotated[float | None, _setting("cluster_timeout", "Hardware", "SECONDS")]


def build_config(file: Path | None, parameters: Mapping[str, Any]) -> Config:
    return build_settings(Config, file, parameters)


def build_settings(kind: type[Settings], file: Path | None, parameters: Mapping[str, Any]) -> Settings:
    """The settings of `file`, overridden by those of a command's parameters that were really given."""
    given = {name: parameters[name] for name in kind.model_fields if parameters.get(name) is not None}
    return kind(**given) if file is None else kind.from_toml(file, **given)
