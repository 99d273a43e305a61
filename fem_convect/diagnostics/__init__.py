"""Numbers from a state; regime, period and extremes from a series."""
