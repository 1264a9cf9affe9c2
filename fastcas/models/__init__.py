"""One file for each model. Nothing here knows of contracts."""
