"""Judge forecasts: scores, backtests, health, and the rival models."""
