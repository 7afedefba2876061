"""One period: from a state and the day's returns to the next state. Start at `step.py`."""
