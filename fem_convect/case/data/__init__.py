"""The files of [data]: reading them, and their values at the points of a model.

Each reader of a format gives `Samples`, or harmonics. `sources.py` makes a `Source` of those, which
is a function of the file's own coordinates. `data_set.py` places that in a case's domain.
"""
