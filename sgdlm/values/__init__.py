"""Say what the numbers are: returns or levels. Nothing outside this folder asks which."""
