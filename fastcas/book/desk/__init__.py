"""Trades as a desk holds them: windows, market data, history, positions and totals."""
