"""Settings and presets. Each setting has one name: in `Config`, in TOML and, with dashes, as a flag."""

import tomllib
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from difflib import get_close_matches
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    InstanceOf,
    Tag,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from sgdlm.arguments import checked
from sgdlm.errors import InputError
from sgdlm.limits import MAX_FACTORS, MAX_IMPORTANCE_DRAWS, MAX_LAGS, MAX_PARENTS, MAX_PERIOD, MAX_SEASONS

Preset = Literal["default", "paper"]
ParentRule = Literal["correlation", "regression"]
Priors = Literal["paper", "scaled"]
Recouple = Literal["importance", "analytic", "none"]
Device = Literal["auto", "cpu", "cuda"]
Values = Literal["prices", "returns", "log-returns", "levels"]
Transform = Literal["auto", "log", "sqrt", "none"]
DateOrder = Literal["day-first", "month-first", "year-first"]
DecimalMark = Literal[".", ","]
StudyModel = Literal[
    "importance",
    "analytic",
    "none",
    "paper",
    "paper-none",
    "wdlm",
    "paper-wdlm",
    "ewma",
    "ewma-t",
    "garch-dcc",
]
STUDY_MODELS = get_args(StudyModel)
DiscountName = Literal["delta_phi", "delta_gamma", "beta"]
Discount = Annotated[float, Field(gt=0, le=1)]

FADE_DAYS = 10  # over which a parent is phased out

PRESETS: dict[str, dict[str, Any]] = {
    "default": {
        "parent_rule": "correlation",
        "reselect_days": 63,
        "tail_dof": 4.5,
        "common_volatility": True,
        "priors": "scaled",
        "delta_phi": 0.9995,
        "delta_gamma": 0.998,
        "beta": 0.973,
        "jump_limit": 15.0,
    },
    "paper": {
        "parent_rule": "regression",
        "reselect_days": 0,
        "factors": 0,
        "tail_dof": 0.0,
        "common_volatility": False,
        "priors": "paper",
        "delta_phi": 0.98,
        "delta_gamma": 0.99,
        "beta": 0.98,
        "jump_limit": 50.0,
    },
}

LEVEL_SETTINGS = frozenset({"transform", "trend", "seasons"})
# How to read the input file; named as `read_returns` names its options.
READ_SETTINGS = frozenset({"values", "percent", "date_order", "decimal", "column", "sheet", "encoding"})
# These are no part of the model, so they may differ from one run to the next and are not saved.
RUNTIME_SETTINGS = frozenset(
    {"until", "allow_gap", "events", "device", "threads", "workers", "scheduler", "cluster_timeout"}
)


def _parents_form(value: object) -> str:
    """Pick one member of the union, so that a mistake gets one complaint instead of three."""
    if isinstance(value, dict):
        return "[table]"
    is_text = isinstance(value, str) and not value.lstrip("+-").replace(".", "", 1).isdigit()
    return "[file]" if is_text or isinstance(value, Path) else "[count]"


Parents = Annotated[
    Annotated[int, Field(ge=0, le=MAX_PARENTS), Tag("[count]")]
    | Annotated[Path, Tag("[file]")]
    | Annotated[dict[str, list[str]], Tag("[table]")],
    Discriminator(_parents_form),
]


class Config(BaseModel):
    """The settings of a run, checked and frozen.

    Parameters
    ----------
    **settings
        Any of those in docs/reference/settings.md. A model setting left as None comes from the preset.

    Examples
    --------
    >>> import sgdlm
    >>> sgdlm.Config(preset="paper", train_until="2003-12-31").train_until
    datetime.date(2003, 12, 31)
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    preset: Preset = Field("default", description="Fills in the model settings that are not given.")
    train_until: date | None = Field(
        None, description="Parents are chosen on data up to this day; filtering starts on the next."
    )
    tune_until: date | None = Field(
        None, description="Tune the discounts on the days after train_until, up to this one."
    )
    forecast_from: date | None = Field(
        None, description="First day whose close issues a forecast; earlier days only filter."
    )
    until: date | None = Field(None, description="Ignore the rows after this day.")
    calendar: str | None = Field(
        None, description="Exchange calendar, such as XNYS: finds skipped days and holidays."
    )
    allow_gap: bool = Field(
        False, description="Accept prices that do not overlap the store, or that skip trading days."
    )
    events: Path | None = Field(
        None, description="CSV with columns date,series,event,value: splits, renames, bad prices and breaks."
    )

    parents: Parents = Field(
        10, description="How many parents to choose for each series, or a CSV with columns series,parent."
    )
    parent_rule: ParentRule | None = Field(None, description="How parents are chosen from the training data.")
    ridge: float = Field(0.015, gt=0, description="Ridge penalty of the regression rule.")
    reselect_days: int | None = Field(None, ge=0, description="Choose parents anew this often; 0 for never.")
    factors: int | None = Field(
        None,
        ge=0,
        le=MAX_FACTORS,
        description="How many latent factors all series share; by default chosen from the number of series.",
    )
    sectors: Path | dict[str, str] | None = Field(
        None, description="CSV with columns series,sector: each sector becomes a factor, or else a parent."
    )
    aggregates: dict[str, dict[str, float]] = Field(
        {}, description="Named, fixed weighted sums of series, which can serve as parents."
    )
    portfolios: dict[str, dict[str, float]] = Field(
        {}, description="Named weights by series, whose value at risk and return are stored each day."
    )
    lags: int = Field(
        0, ge=0, le=MAX_LAGS, description="How many of its own past returns each series is regressed on."
    )
    predictors: Path | None = Field(
        None, description="CSV of other predictors, each dated by the close at which it is known."
    )

    transform: Transform | None = Field(
        None, description="For levels: the scale on which series are modelled."
    )
    trend: bool | None = Field(
        None, description="For levels: whether series have a trend; by default they do."
    )
    seasons: list[Annotated[float, Field(ge=2, le=MAX_PERIOD)]] | None = Field(
        None,
        max_length=MAX_SEASONS,
        description="For levels: periods in rows; by default from the rows' spacing.",
    )

    delta_phi: Discount | None = Field(None, description="Discount of the level, lag and predictor states.")
    delta_gamma: Discount | None = Field(None, description="Discount of the parents' coefficients.")
    beta: Discount | None = Field(None, description="Discount of the volatility.")
    series_discounts: dict[str, dict[DiscountName, Discount]] = Field(
        {}, description="Discounts of single series, in place of the common ones."
    )
    evolution: list[list[float]] | None = Field(None, description="Evolution matrix G of the leading states.")
    priors: Priors | None = Field(
        None, description="The paper's initial priors, or ones scaled from the training data."
    )

    tail_dof: float | None = Field(
        None, ge=0, description="Degrees of freedom of each day's errors; 0 for the paper's tails."
    )
    common_volatility: bool | None = Field(None, description="Let all series share a volatility level.")
    jump_limit: float | None = Field(
        None,
        gt=3,
        description="Returns of more recent standard deviations than this are scored, but not learnt from.",
    )

    recouple: Recouple = Field("importance", description="How the series' posteriors are joined each day.")
    importance_draws: int = Field(
        10_000, ge=100, le=MAX_IMPORTANCE_DRAWS, description="Size of the posterior importance sample."
    )
    draws: int = Field(10_000, ge=100, description="Size of the forecast sample; 2,000 for levels.")
    horizon: int = Field(
        1, ge=1, description="How many rows ahead to forecast: days, or months in monthly data."
    )
    seed: int = Field(0, ge=0, le=2**32 - 1, description="Seed of all random numbers.")

    device: Device = Field("auto", description="Where draws are made; auto takes a GPU if one works.")
    threads: int | None = Field(None, ge=1, description="Threads of the process, or of each local worker.")
    workers: int | None = Field(None, ge=1, description="Start a local Dask cluster with this many workers.")
    scheduler: str | None = Field(None, min_length=1, description="Join the Dask cluster at this address.")
    cluster_timeout: float = Field(60, gt=0, description="Seconds to wait for the scheduler or for a worker.")

    values: Values | None = Field(None, description="What the input file holds; by default prices.")
    percent: bool | None = Field(None, description="The input file's returns are in percent.")
    date_order: DateOrder | None = Field(None, description="How to read a date such as 01/02/2024.")
    decimal: DecimalMark | None = Field(None, description="The input file's decimal mark.")
    column: str | None = Field(None, description="The column to read; by default the adjusted close.")
    sheet: str | None = Field(None, description="The sheet to read from a workbook.")
    encoding: str | None = Field(
        None, description="The input's encoding, such as cp1252; by default guessed."
    )

    @checked
    def __init__(self, /, **settings: Any) -> None:
        if settings.pop("market", None):
            raise InputError(
                "the setting market no longer exists. Drop it, and any factors = 0: factors take its place."
            )
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise InputError(_first_complaint(error)) from None

    @field_validator(
        "parents", "sectors", "aggregates", "portfolios", "series_discounts", "column", "sheet", mode="before"
    )
    @classmethod
    def _names_as_text(cls, value: object, info: ValidationInfo) -> object:
        """Turn labels that are integers into text, by which series are named."""
        if info.field_name in ("column", "sheet"):
            return _as_name(value)
        return _named_by_text(value, info.field_name == "sectors")

    @field_validator("train_until", "tune_until", "forecast_from", "until", mode="before")
    @classmethod
    def _as_date(cls, value: Any) -> object:
        """Turn a time of NumPy, pandas or xarray into its day."""
        value = getattr(value, "values", value) if getattr(value, "ndim", None) == 0 else value
        if getattr(getattr(value, "dtype", None), "kind", "") == "M" and not value.ndim:
            return value.astype("datetime64[D]").item()
        return value.date() if isinstance(value, datetime) else value

    @field_validator("evolution")
    @classmethod
    def _check_square(cls, matrix: list[list[float]] | None) -> list[list[float]] | None:
        if matrix is not None and {len(row) for row in matrix} != {len(matrix)}:
            raise ValueError("must be a square matrix, given as a list of rows")
        return matrix

    @field_validator("tail_dof")
    @classmethod
    def _check_tails(cls, dof: float | None) -> float | None:
        if dof and dof < 3:
            raise ValueError("must be at least 3, or 0")
        return dof

    @field_validator("reselect_days")
    @classmethod
    def _check_period(cls, days: int | None) -> int | None:
        if days and days <= FADE_DAYS:
            raise ValueError(
                f"must exceed the {FADE_DAYS} days over which old parents are phased out, or be 0"
            )
        return days

    @model_validator(mode="after")
    def _check_conflicts(self) -> Self:
        if self.train_until and self.forecast_from and self.forecast_from < self.train_until:
            raise ValueError(
                f"forecast_from {self.forecast_from} is before train_until {self.train_until}. "
                "Forecasts must start after the training data."
            )
        if self.workers and self.scheduler:
            raise ValueError("workers starts a cluster and scheduler joins one. Give only one of them.")
        return self

    @classmethod
    @checked
    def from_toml(cls, path: str | PathLike[str], /, **overrides: Any) -> Self:
        """Read the settings from a TOML file.

        Parameters
        ----------
        path : path
            The file. Paths in it are relative to its folder.
        **overrides
            Settings that replace the file's.

        Returns
        -------
        Config

        Examples
        --------
        >>> import sgdlm
        >>> sgdlm.Config.from_toml("pipelines/paper-study.toml", horizon=5).horizon
        5
        """
        path = Path(path)
        settings = {name: value for name, value in _read_toml(path).items() if name not in overrides}
        try:
            in_file = cls(**settings)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        paths = {name: path.parent / value for name, value in in_file if isinstance(value, Path)}
        return cls(**settings | paths | overrides)


Settings = InstanceOf[Config] | Mapping[str, Any] | str | PathLike[str]


class StudyConfig(Config):
    """The settings of a study: those that its runs share, and which models to run."""

    models: tuple[StudyModel, ...] = Field(STUDY_MODELS, min_length=1)

    @field_validator("models", mode="before")
    @classmethod
    def _split(cls, names: object) -> object:
        return [name.strip() for name in names.split(",")] if isinstance(names, str) else names


def as_config(config: Settings | None) -> Config:
    """Make a `Config` from any form in which a function takes its settings."""
    if isinstance(config, Config):
        return config
    if isinstance(config, str | PathLike):
        return Config.from_toml(Path(config))
    return Config(**(config or {}))


def changed(config: Config, **changes: Any) -> Config:
    """Return a checked copy with other values. What the user left open stays open."""
    return Config(**{name: getattr(config, name) for name in config.model_fields_set} | changes)


def _as_name(label: object) -> object:
    return str(label) if isinstance(label, Integral) and not isinstance(label, bool) else label


def _named_by_text(value: Any, named_values: bool) -> object:
    if isinstance(value, list | tuple):
        return list(map(_as_name, value))
    if not hasattr(value, "items"):  # pandas' tables have them too
        return value
    table = {
        _as_name(name): _as_name(each) if named_values else _named_by_text(each, False)
        for name, each in value.items()
    }
    if len(table) < len(list(value.items())):
        raise ValueError("a name is repeated")
    return table


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read the settings: {error.strerror}. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from None


def _first_complaint(error: ValidationError) -> str:
    problem = error.errors()[0]
    steps = [str(step) for step in problem["loc"]]
    place = ".".join(step for step in steps if step not in {"[count]", "[file]", "[table]", "[key]"})
    if problem["type"] == "extra_forbidden":
        return f"unknown setting {place!r}. {_suggestion(place, Config.model_fields)}"
    if steps[-1:] == ["[key]"] and problem["type"] == "literal_error":
        return f"unknown setting {place!r}. {_suggestion(steps[-2], get_args(DiscountName))}"
    cause = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if not place:
        return cause
    given = " ".join(repr(problem["input"]).split())
    return f"setting {place} = {given:.60}: {cause}."


def _suggestion(typo: str, names: Iterable[str]) -> str:
    nearest = get_close_matches(typo, list(names), n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(names)}."
