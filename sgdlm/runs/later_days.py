"""The days to filter, which follow a new store's training data or an existing store's last row."""

from dataclasses import replace

import numpy as np

from sgdlm.config import Config
from sgdlm.inputs.intake import skipped_days
from sgdlm.inputs.panel import Panel
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.spacing import Spacing
from sgdlm.limits import check_draws
from sgdlm.values.base import Values


def later_days(
    quotes: Quotes,
    values: Values,
    series: tuple[str, ...],
    earlier: np.ndarray,
    spacing: Spacing,
    config: Config,
) -> Panel:
    """Check and align `quotes`, which follow the times `earlier`. The `series` known by then come first."""
    values.check(quotes, earlier[-1], config)
    skipped = skipped_days(quotes, earlier, config, spacing)
    panel = Panel.of(quotes, series, config.predictors, values.lookahead(config))
    check_draws(config.draws, len(panel.series), config.horizon)
    return replace(panel, skipped=skipped)
