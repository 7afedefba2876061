"""From a file as people have it to a table of days and series, one decision to a module.

sources ─▶ text, encodings ─▶ stacks, delimited ─┐
        └▶ objects ──────────────────────────────┴▶ turning ─▶ Grid
Grid ─▶ layout (bystanders, bars) ─▶ dates, clocks, numbers, adjustments ─▶ table ─▶ Table ─▶ meaning

`folders` takes each file through those steps, or through the short cut of `lookalikes`, and joins the tables.
"""
