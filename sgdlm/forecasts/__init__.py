"""Summarise the draws of a close's forecast."""
