"""The maths of Gruber and West (2016) on plain arrays, for all series at once."""
