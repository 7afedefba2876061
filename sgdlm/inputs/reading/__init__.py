"""Read a file as people save it into a table of days and series.

A `Grid` holds a file's cells as they were written, and a `Table` holds numbers by day and series.

1. `sources` finds the files, `text` or `workbooks` decodes them, and `delimited` or `objects` makes grids.
2. `layout` finds a grid's values and names, and `table` parses its dates and numbers.
3. `meaning` tells prices from returns, and `folders` joins the tables of several files.
"""
