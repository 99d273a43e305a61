"""The settings of the stress that elastic rock carries."""

from typing import Any

from fem_convect.case.declarations import Requirement, Table, setting
from fem_convect.case.formula import PLACE, PLACE_AND_TIME
from fem_convect.case.values import Amount


def _is_elastic(settings: Any) -> bool:
    laws = (settings.viscosity, *settings.composition.laws.values())
    return any(law.shear_modulus for law in laws)


ELASTIC = Requirement(
    ("viscosity.shear_modulus", "composition"), _is_elastic, "some rock has a shear_modulus"
)


def _component(variables: tuple[str, ...]) -> Any:
    return setting(
        None, "0 by default; tension is positive", quantity="stress", variables=variables
    )


class InitialStress(Table):
    """The [stress at time 0](elasticity.md#initial-and-entering-stress), along the axes."""

    xx: Amount | None = _component(PLACE)
    xy: Amount | None = _component(PLACE)
    xz: Amount | None = _component(PLACE)
    yy: Amount | None = _component(PLACE)
    yz: Amount | None = _component(PLACE)
    zz: Amount | None = _component(PLACE)


class InflowStress(Table):
    """The [stress of rock that enters](elasticity.md#initial-and-entering-stress), likewise."""

    xx: Amount | None = _component(PLACE_AND_TIME)
    xy: Amount | None = _component(PLACE_AND_TIME)
    xz: Amount | None = _component(PLACE_AND_TIME)
    yy: Amount | None = _component(PLACE_AND_TIME)
    yz: Amount | None = _component(PLACE_AND_TIME)
    zz: Amount | None = _component(PLACE_AND_TIME)


class Stress(Table):
    """The deviatoric stress of [elastic rock](elasticity.md)."""

    initial: InitialStress | None = setting(
        None, "by default none, or that of `initial.start`", when=(ELASTIC,)
    )
    inflow: InflowStress | None = setting(
        None, "by default, the stress just inside the boundary", when=(ELASTIC,)
    )
