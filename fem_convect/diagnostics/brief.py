"""The one number by which a line of progress tells a state."""

from fem_convect.diagnostics.budget import Numbers, telling_nusselt


def in_brief(numbers: Numbers, digits: int) -> str:
    """Return a state's Nusselt number as text, or its dimensionless speed if it has none."""
    if "nusselt_top" not in numbers:
        return f"u_rms = {numbers['rms_velocity']:.{digits}g} κ/D"
    return f"Nu = {numbers[telling_nusselt(numbers)]:.{digits}g}"
