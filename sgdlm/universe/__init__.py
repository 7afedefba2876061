"""Which series exist, trade and can be trusted, whichever model forecasts them."""
