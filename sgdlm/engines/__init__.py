"""Where Monte Carlo draws are made."""
