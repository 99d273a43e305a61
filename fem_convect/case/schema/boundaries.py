"""The settings of the mechanical and thermal boundary conditions."""

from fem_convect.case import relevance
from fem_convect.case.boundary_types import Floor, Interior, SideSlip, Slip, Thermal
from fem_convect.case.declarations import Table, setting
from fem_convect.case.formula import PLACE, PLACE_AND_TIME
from fem_convect.case.values import INSULATING, Amount

# The shapes whose sides each have a name.
_NAMED = relevance.among("domain.shape", "box", "chunk")


class Boundaries(Table):
    """Boundary conditions of the flow. Each is a word, a table, or a list of parts.

    The tables give a `velocity`, a `normal_velocity`, a `traction`, a `pressure` or a
    `shear_stress`.
    See [Boundary conditions](conditions.md#mechanical-boundary-conditions).
    """

    is_continuable = True
    top: Slip = setting("free-slip", "the boundary that gravity points away from")
    bottom: Slip = setting("free-slip", "the boundary opposite `top`")
    sides: SideSlip = setting(
        "free-slip",
        "every other boundary; periodic by default for a mesh with a `$Periodic` section",
        when=(relevance.SIDES,),
    )
    left: SideSlip | None = setting(
        None, "x = 0, or a chunk's west, if it differs from `sides`", when=(_NAMED,)
    )
    right: SideSlip | None = setting(None, "the boundary opposite `left`", when=(_NAMED,))
    front: SideSlip | None = setting(
        None, "y = 0 in a 3-D box, or a chunk's south", when=(_NAMED, relevance.DEEP)
    )
    back: SideSlip | None = setting(
        None, "the boundary opposite `front`", when=(_NAMED, relevance.DEEP)
    )
    interior: tuple[Interior, ...] | None = setting(
        None,
        "regions whose velocity is given: a list of `{ where = ..., velocity = [...] }`",
        min_length=1,
    )


class Heat(Table):
    """Boundary conditions of heat: a temperature, `{ flux = ... }` inward, or `"insulating"`.

    `{ inflow = ... }` is the temperature of the rock that enters, and a list divides a boundary.
    See [Boundary conditions](conditions.md#thermal-boundary-conditions).
    """

    is_continuable = True
    top: Thermal = setting(
        0.0,
        "each amount is a number, or a formula of place and time",
        quantity="temperature",
        variables=PLACE_AND_TIME,
        is_tacit=True,
    )
    bottom: Floor = setting(
        1.0,
        "or a cooling core: `{ core_capacity = ..., temperature = 1 }`",
        quantity="temperature",
        variables=PLACE_AND_TIME,
        is_tacit=True,
    )
    sides: Thermal = setting(
        INSULATING,
        "every other boundary",
        quantity="temperature",
        variables=PLACE_AND_TIME,
        when=(relevance.SIDES,),
        is_tacit=True,
    )
    left: Thermal | None = setting(
        None,
        "if it differs from `sides`",
        quantity="temperature",
        variables=PLACE_AND_TIME,
        when=(_NAMED,),
    )
    right: Thermal | None = setting(
        None,
        "likewise",
        quantity="temperature",
        variables=PLACE_AND_TIME,
        when=(_NAMED,),
    )
    front: Thermal | None = setting(
        None,
        "likewise",
        quantity="temperature",
        variables=PLACE_AND_TIME,
        when=(_NAMED, relevance.DEEP),
    )
    back: Thermal | None = setting(
        None,
        "likewise",
        quantity="temperature",
        variables=PLACE_AND_TIME,
        when=(_NAMED, relevance.DEEP),
    )
    outside: Amount | None = setting(
        None,
        "the temperature of the rock beyond open boundaries; the initial condition's by default",
        quantity="temperature",
        variables=PLACE,
    )
