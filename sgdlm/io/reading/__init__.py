"""From a file as people have it to a table of days and series, one decision to a module.

sources, text, grid ─▶ Grid ─▶ layout ─▶ dates, numbers ─▶ table ─▶ Table ─▶ meaning
"""
