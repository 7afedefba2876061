"""A store's model and days, as the filter takes them."""

from dataclasses import replace

import xarray as xr

from sgdlm.config import Config
from sgdlm.filter.spec import Average, Spec
from sgdlm.filter.state import State
from sgdlm.inputs.panel import Panel
from sgdlm.runs.settings import stored_constants
from sgdlm.runs.specification import specify

# The attribute that gives the last day whose forecasts an earlier model made.
REFITTED = "refitted_after"


def stored_spec(stored: xr.Dataset, config: Config) -> Spec:
    """Specify the filter with the store's own constants and numbering of nodes."""
    spec = specify(config, stored_constants(stored))
    aggregates = stored["node"].values[: -stored.sizes["series"]].tolist()
    # A node that only earlier rows name keeps its number, as an average of nothing.
    unused = tuple(Average(name, frozenset()) for name in aggregates if name not in spec.aggregate_names)
    return replace(spec, averages=unused + spec.averages)


def stored_panel(stored: xr.Dataset, rows: slice, previous: State, spec: Spec) -> Panel:
    """Return the `rows` that follow the state `previous`, to filter them again."""
    panel, spacing = Panel.of_stored(stored.isel(time=rows)), previous.history.spacing
    return replace(panel, skipped=spacing.rows_skipped(previous.time, panel.times, spec.calendar))
