"""The translator of ASPECT's parameter files into settings. `translation.py` is its way in."""
