"""Books of trades: tables in, tables out. Nothing here knows of kernels."""
