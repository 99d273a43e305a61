"""The observed geoid with which a case's own is compared."""

from fem_convect.arrays import Floats
from fem_convect.case.case import Case
from fem_convect.case.unit_parser import read_unit
from fem_convect.errors import CaseError

# A grid is analysed up to this degree, which is beyond any that the mantle's flow explains.
_HIGHEST_DEGREE = 63


def observed_geoid(case: Case) -> Floats | None:
    """Return the harmonics of `diagnostics.observed_geoid` in metres, if the case names one."""
    if not (name := case["diagnostics.observed_geoid"]):
        return None
    try:
        data = case.data(name)
        harmonics = data.harmonics(_HIGHEST_DEGREE)
    except CaseError as error:
        raise CaseError(f"diagnostics.observed_geoid is {name!r}, but {error}") from None
    if not ((unit := read_unit(data.unit or "m")) and unit.measures("m")):
        raise CaseError(f"diagnostics.observed_geoid is in {data.unit}, which is no length.")
    return harmonics * unit.size
