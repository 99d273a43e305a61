"""The diagnostics of a state, and the regime, period and extremes of a time series."""
