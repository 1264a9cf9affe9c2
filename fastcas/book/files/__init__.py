"""Books as files and frames hold them, read and written."""
