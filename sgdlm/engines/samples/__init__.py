"""Summaries of forecast draws, made where the draws are.

A *sample* is all the draws of one request. It may lie in batches on several devices, or be drawn again when
needed, and is only ever asked *questions*. Answers are small and pool exactly, so no figure depends on how
the draws were divided.
"""
