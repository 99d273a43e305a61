"""The tables and the verdict of an inversion."""

from collections.abc import Mapping

from fem_convect.case.inversion_settings import FIELD, PROFILE
from fem_convect.post.display_units import Units
from fem_convect.post.summary import Inverted
from fem_convect.post.table import Table, formatted, to_its_error

# More settings than this have no table of correlations, which would be too wide to read.
_MOST_CORRELATED = 10


def name_of_unit(key: str) -> str:
    """Return the name whose unit an unknown has."""
    return PROFILE if key.startswith(PROFILE) else key


def combination(shares: Mapping[str, float]) -> str:
    """Name a change of some settings together, from the share that each has in it."""
    if len(shares) == 1:
        return next(iter(shares))
    ratio = " : ".join(f"{share:.2g}" for share in shares.values())
    return f"a change of {', '.join(shares)} together, by parts of each in the ratio {ratio}"


def label_of_unknown(found: Inverted, key: str, units: Units) -> str:
    """Return an unknown's key, with the depths of a profile's layer."""
    if key not in found.layers:
        return key
    return (
        f"{key} ({' to '.join(units.text('depth', d) for d in dict.fromkeys(found.layers[key]))})"
    )


def inversion_tables(found: Inverted, units: Units) -> list[Table]:
    """Return the tables of the values, of their correlations, and of the fit to each datum."""
    rows, before, after = [], units.at(found.first_guess), units.at(found.values)
    for key, value in found.values.items():
        unit = after.unit(name := name_of_unit(key))
        error, of_mesh = (
            None if each is None else each * unit.factor
            for each in (found.errors.get(key), found.mesh_errors.get(key))
        )
        rows.append(
            [
                label_of_unknown(found, key, units),
                to_its_error(value * unit.factor + unit.offset, max(error or 0, of_mesh or 0)),
                formatted(error, ".1e"),
                formatted(of_mesh, ".0e"),
                formatted(float(before.shown(name, found.first_guess[key])), ".4g"),
                unit.symbol,
            ]
        )
    header = ["unknown", "value", "error from data", "from mesh", "first guess", "unit"]
    keys = [*found.correlations] if 1 < len(found.correlations) <= _MOST_CORRELATED else []
    correlations = [
        [f"{index}: {key}", *(formatted(found.correlations[key][other], ".2f") for other in keys)]
        for index, key in enumerate(keys, start=1)
    ]
    fits = [
        [
            name,
            str(each.count),
            *(formatted(n, ".4g") for n in (each.rms_observed, each.rms_residual)),
            each.unit,
            formatted(each.chi_squared, ".3g"),
        ]
        for name, each in found.fit.items()
    ]
    return [
        Table("Unknowns", header, rows),
        Table(
            "Correlations", ["correlation", *(str(i + 1) for i in range(len(keys)))], correlations
        ),
        Table("Data", ["data", "count", "rms", "rms residual", "unit", "χ² per datum"], fits),
    ]


def inversion_verdict(found: Inverted) -> str:
    """Return the sentences that say how far the misfit fell, and what is left open."""
    count, (first, *_, last) = len(found.misfit) - 1, (found.misfit[0], *found.misfit)
    text = (
        f"The misfit fell from {first:.4g} to {last:.4g} in {count} iteration{'s' * (count != 1)}"
    )
    text += "." if found.converged else ", and has not reached a minimum."
    if FIELD in found.unknowns:
        text += " The initial temperature is in initial.xdmf."
    return text + " The data do not determine every unknown." * bool(found.undetermined)
