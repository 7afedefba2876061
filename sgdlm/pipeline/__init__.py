"""The day loop, and all that drives it: runs, simulation from a store, the demo."""
