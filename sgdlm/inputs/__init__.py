"""Turn files into checked days: which series exist, trade and can be trusted."""
