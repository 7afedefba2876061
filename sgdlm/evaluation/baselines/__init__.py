"""Other models to hold the SGDLM against."""
