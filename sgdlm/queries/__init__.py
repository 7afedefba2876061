"""Asking a store: its state at any close, and what can be drawn from that."""
