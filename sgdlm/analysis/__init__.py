"""What is computed from forecasts: summaries of draws, and scores."""
