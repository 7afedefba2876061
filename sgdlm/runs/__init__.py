"""Bringing a store up to date. Settings end here: the filter sees only their `Spec`."""
