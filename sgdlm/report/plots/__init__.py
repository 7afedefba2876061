"""Charts of forecasts and of the parent graph. `sgdlm.plots` names the public ones."""
