"""Refusing settings that name what the input does not have."""

from collections.abc import Iterable, Sequence

from sgdlm.config import Config
from sgdlm.errors import InputError
from sgdlm.runs.specification import sector_averages


def check_names(series: Sequence[str], config: Config) -> None:
    """Check the names in the settings against `series`, the columns of the input."""

    def require(names: Iterable[str], known: set[str], place: str) -> None:
        for name in names:
            if name not in known:
                raise InputError(f"{place}: {name} is not a series of the input. Correct or remove it.")

    known = set(series)
    if taken := (known | set(config.aggregates)) & {average.name for average in sector_averages(config)}:
        raise InputError(f"the name {taken.pop()} is that of a built-in average. Rename it.")
    if isinstance(config.sectors, dict) and not known & set(config.sectors):
        raise InputError("sectors: it names none of the input's series. Check the file.")
    require(config.series_discounts, known, "series_discounts")
    for name, holdings in config.portfolios.items():
        require(holdings, known, f"portfolio {name}")
        if not name or not any(holdings.values()):
            raise InputError(f"portfolio {name!r} needs a name, and a weight that is not zero.")
    for name, members in config.aggregates.items():
        require(members, known, f"aggregate {name}")
        if name in known or not any(members.values()):
            raise InputError(
                f"aggregate {name} needs a name that no series has, and a weight that is not zero."
            )
    for child, parents in config.parents.items() if isinstance(config.parents, dict) else ():
        require([child], known, "parents")
        require(parents, known | set(config.aggregates), f"parents of {child}")
        alone = [
            name
            for name in parents
            if {child} == {k for k, w in config.aggregates.get(name, {}).items() if w}
        ]
        if child in parents or alone:
            raise InputError(f"parents: {child} is its own parent. Remove that entry.")
        if len(set(parents)) < len(parents):
            raise InputError(f"parents: {child} has the same parent twice. Remove one.")
