"""The types of boundary condition, for the flow and for heat. Each is one class.

A class is at once the table in a case file, with the units and variables of its keys, and all that
the model knows of the condition: its Dirichlet values, its term in the weak form, and the null
modes that it removes. `model/boundary_conditions.py` computes the first, and
`model/weak_conditions.py` adds the second. To add a type, write its class and name it in a union
at the end of this file.
"""

import functools
import operator
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Discriminator, Field, Tag

from fem_convect.case.declarations import REQUIRED, Deferred, Table, setting
from fem_convect.case.formula import PLACE, PLACE_AND_TIME
from fem_convect.case.values import (
    BRANCH,
    FREE,
    INITIAL,
    INSULATING,
    PERIODIC,
    Amount,
    Positive,
    Real,
    Word,
)

#: Gives one of a condition's `weak_amounts` by name, as a UFL expression.
type Given = Callable[[str], Any]


class BoundaryCondition(Table):
    """One condition on a boundary, or on a part of one. Each amount is a number, or a formula."""

    #: Whether it may hold on a part of a boundary.
    is_divisible: ClassVar[bool] = True
    where: Amount | None = setting(
        None,
        "in a list of parts, a comparison of place that picks this one",
        quantity="fraction",
        variables=PLACE,
        is_continuable=False,
    )

    @property
    def weak_amounts(self) -> dict[str, float | str]:
        """The amounts that its term in the weak form reads, by name."""
        return {}

    @property
    def parts(self) -> tuple[Any, ...]:
        """The conditions on the parts of the boundary, of which most have one."""
        return (self,)


class FlowCondition(BoundaryCondition):
    """A mechanical boundary condition."""

    #: Whether it prescribes u·n. If any boundary does not, that fixes the level of the pressure.
    fixes_normal: ClassVar[bool]
    #: Whether it prescribes the velocity along the boundary.
    fixes_tangential: ClassVar[bool]
    #: Whether a rigid motion along the boundary meets no resistance.
    allows_sliding: ClassVar[bool]
    #: Whether there is rock beyond it, which enters with its own temperature and compositions.
    admits_rock: ClassVar[bool] = False

    @property
    def is_material(self) -> bool:
        """Whether it moves with the rock, so that none passes through it."""
        return False

    @property
    def is_hydrostatic(self) -> bool:
        """Whether the weight of the rock outside presses on it, besides any `surface_force`."""
        return False

    @property
    def is_whole_traction(self) -> bool:
        """Whether its `surface_force` is all that bears the lithostatic pressure inside."""
        return False

    @property
    def held_axes(self) -> tuple[bool, ...]:
        """Which components of the velocity it holds, if it goes by the axes and not the normal."""
        return ()

    @property
    def held(self) -> tuple[float | str, ...]:
        """The Dirichlet values of the velocity along the axes. Empty means zero."""
        return ()

    @staticmethod
    def surface_force(given: Given, velocity: Any, normal: Any) -> Any:
        """Return σ·n, in UFL or by components, if the condition has `weak_amounts`."""
        raise NotImplementedError


class FreeSlip(FlowCondition):
    """No flow through the boundary, and no shear stress on it."""

    fixes_normal, fixes_tangential, allows_sliding = True, False, True


class NoSlip(FlowCondition):
    """The Dirichlet condition u = 0."""

    fixes_normal, fixes_tangential, allows_sliding = True, True, False


class Driven(NoSlip):
    """A Dirichlet condition that moves the rock along the boundary, or through it."""

    velocity: tuple[Amount, ...] = setting(
        REQUIRED, "along each axis", quantity="speed", variables=PLACE_AND_TIME
    )

    @property
    def held(self) -> tuple[float | str, ...]:
        """The given velocity."""
        return self.velocity


class Sheared(FlowCondition):
    """No flow through the top or the bottom of a box, and a given force along it."""

    fixes_normal, fixes_tangential, allows_sliding = True, False, True
    shear_stress: Amount = setting(
        REQUIRED, "the traction on the rock, along x", quantity="stress", variables=PLACE
    )

    @property
    def weak_amounts(self) -> dict[str, float | str]:
        """The given stress."""
        return {"shear_stress": self.shear_stress}

    @staticmethod
    def surface_force(given: Given, velocity: Any, normal: Any) -> Any:
        """Return the given stress along x."""
        return [given("shear_stress"), *[0] * (len(velocity) - 1)]


class NormalVelocity(FreeSlip):
    """A given flow through the boundary, and no shear stress on it."""

    admits_rock = True
    normal_velocity: Amount = setting(
        REQUIRED, "outward", quantity="speed", variables=PLACE_AND_TIME
    )

    @property
    def weak_amounts(self) -> dict[str, float | str]:
        """The given flow, which Nitsche's method imposes where a facet is normal to no axis."""
        return {"normal_velocity": self.normal_velocity}


class StressFree(FlowCondition):
    """No traction but the hydrostatic one. Rock passes through freely, in any direction."""

    fixes_normal, fixes_tangential, allows_sliding = False, False, True
    admits_rock = True

    @property
    def is_hydrostatic(self) -> bool:
        """The weight of the rock outside presses on it."""
        return True


class Open(StressFree):
    """No flow along the boundary, and the hydrostatic normal stress (Chertova et al. 2012)."""

    fixes_tangential, allows_sliding = True, False


class Pressed(Open):
    """An open boundary, beyond which the pressure exceeds the hydrostatic one."""

    pressure: Amount = setting(
        REQUIRED, "beyond the hydrostatic one", quantity="stress", variables=PLACE_AND_TIME
    )

    @property
    def weak_amounts(self) -> dict[str, float | str]:
        """The given pressure."""
        return {"pressure": self.pressure}

    @staticmethod
    def surface_force(given: Given, velocity: Any, normal: Any) -> Any:
        """Return −p n."""
        return -given("pressure") * normal


class Traction(StressFree):
    """The Neumann condition on the flow: a given force on each unit of area."""

    traction: tuple[Amount, ...] = setting(
        REQUIRED, "on the rock, along each axis", quantity="stress", variables=PLACE_AND_TIME
    )
    hydrostatic: bool = setting(True, "whether the hydrostatic traction is added to it")

    @property
    def is_hydrostatic(self) -> bool:
        """Whether the weight of the rock outside presses on it too."""
        return self.hydrostatic

    @property
    def is_whole_traction(self) -> bool:
        """Whether the given traction is all that acts, with no weight of rock outside."""
        return not self.hydrostatic

    @property
    def weak_amounts(self) -> dict[str, float | str]:
        """The components of the given traction."""
        return {f"traction{axis}": each for axis, each in enumerate(self.traction or ())}

    @staticmethod
    def surface_force(given: Given, velocity: Any, normal: Any) -> Any:
        """Return the given traction."""
        return [given(f"traction{axis}") for axis in range(len(velocity))]


class GivenComponents(Table):
    """A velocity, of which some components may be left free."""

    velocity: tuple[Amount, ...] = setting(
        REQUIRED,
        f'along each axis, or "{FREE}"',
        quantity="speed",
        variables=PLACE_AND_TIME,
        words=(FREE,),
    )

    @property
    def held(self) -> tuple[float | str, ...]:
        """The given velocity, with 0 for each component that is free."""
        return tuple(0.0 if each == FREE else each for each in self.velocity)

    @property
    def held_axes(self) -> tuple[bool, ...]:
        """The components that are not free."""
        return tuple(each != FREE for each in self.velocity)


class PartlyDriven(GivenComponents, Traction):
    """Dirichlet conditions on some components of the velocity, and a traction on the others."""

    traction: tuple[Amount, ...] | None = setting(  # type: ignore[assignment]
        None, "on the components that are free", quantity="stress", variables=PLACE_AND_TIME
    )


class FreeSurface(FlowCondition):
    """A top that is free of stress, and rises and sinks with the rock."""

    fixes_normal, fixes_tangential, allows_sliding = False, False, True
    is_divisible = False
    surface: Annotated[Literal["free", "moving", "linearised"], Word] = setting(
        "free", "the mesh follows a free one in time; the others say whether it does in any study"
    )
    diffusivity: Amount | None = setting(
        None,
        "of the topography, for erosion",
        quantity="diffusivity",
        variables=PLACE_AND_TIME,
        is_positive=True,
    )
    load: Amount | None = setting(
        None, "a pressure on it, as of ice", quantity="stress", variables=PLACE_AND_TIME
    )

    @property
    def is_material(self) -> bool:
        """Whether no rock is eroded from it, or laid down on it."""
        return self.diffusivity is None

    @property
    def weak_amounts(self) -> dict[str, float | str]:
        """The given load and diffusivity."""
        both = {"load": self.load, "diffusivity": self.diffusivity}
        given = {name: each for name, each in both.items() if each is not None}
        return {"load": 0.0} | given if given else {}

    @staticmethod
    def surface_force(given: Given, velocity: Any, normal: Any) -> Any:
        """Return −P n. `forms/free_surface.py` adds the weight of the topography."""
        return -given("load") * normal


class DividedFlow(FlowCondition):
    """Several conditions on parts of one boundary. A case file gives them as a list."""

    fixes_normal, fixes_tangential, allows_sliding = False, False, False
    conditions: tuple[FlowCondition, ...]

    @property
    def parts(self) -> tuple[FlowCondition, ...]:
        """The conditions. A facet takes the first whose `where` holds at its middle."""
        return self.conditions


class Periodic(FlowCondition):
    """The side is joined to the opposite one, and so bounds nothing."""

    fixes_normal, fixes_tangential, allows_sliding = False, False, True
    is_divisible = False


class Interior(GivenComponents):
    """A region inside the domain whose velocity is given, as that of a kinematic slab is."""

    where: Amount = setting(
        REQUIRED,
        "a comparison of place. A cell belongs to the first region that holds its middle",
        quantity="fraction",
        variables=PLACE,
        is_continuable=False,
    )


class HeatCondition(BoundaryCondition):
    """A thermal boundary condition."""

    #: Whether a uniform rise of the temperature would violate it.
    fixes_level: ClassVar[bool]

    @property
    def held(self) -> float | str | None:
        """The Dirichlet value of the temperature, if there is one."""
        return None

    @staticmethod
    def conducted(given: Given, temperature: Any) -> Any:
        """Return k ∇T·n in UFL, the heat that enters, if the condition has `weak_amounts`."""
        raise NotImplementedError


class Insulating(HeatCondition):
    """No heat is conducted through the boundary."""

    fixes_level = False


class Inflow(Insulating):
    """Rock that enters brings this temperature. No heat is conducted, whichever way rock goes."""

    inflow: Amount = setting(
        REQUIRED,
        f'the temperature of the rock that enters, or "{INITIAL}"',
        quantity="temperature",
        variables=PLACE_AND_TIME,
        words=(INITIAL,),
    )

    @property
    def weak_amounts(self) -> dict[str, float | str]:
        """The given temperature."""
        return {} if self.inflow == INITIAL else {"inflow": self.inflow}


class FixedTemperature(HeatCondition):
    """The Dirichlet condition on temperature. A case file gives it as a bare amount."""

    fixes_level = True
    value: Amount

    @property
    def held(self) -> float | str:
        """The given temperature."""
        return self.value


class Flux(HeatCondition):
    """The Neumann condition: heat enters at a given rate for each unit of area."""

    fixes_level = False
    flux: Amount = setting(REQUIRED, "into the layer", quantity="flux", variables=PLACE_AND_TIME)

    @property
    def weak_amounts(self) -> dict[str, float | str]:
        """The given flux."""
        return {"flux": self.flux}

    @staticmethod
    def conducted(given: Given, temperature: Any) -> Any:
        """Return the given flux."""
        return given("flux")


class Core(HeatCondition):
    """A Dirichlet condition at the temperature of a well-mixed core, which cools in time."""

    fixes_level = True
    core_capacity: Positive = setting(REQUIRED, "for each unit of area", quantity="capacity")
    temperature: Real = setting(1.0, "at time 0", quantity="temperature")

    @property
    def held(self) -> float:
        """The core's temperature at time 0."""
        return self.temperature


class DividedHeat(HeatCondition):
    """Several conditions on parts of one boundary. A case file gives them as a list."""

    conditions: tuple[HeatCondition, ...]

    @property
    def parts(self) -> tuple[HeatCondition, ...]:
        """The conditions. A facet takes the first whose `where` holds at its middle."""
        return self.conditions

    @property
    def fixes_level(self) -> bool:  # type: ignore[override]
        """Whether any of the parts does."""
        return any(each.fixes_level for each in self.conditions)


def _one_of(plain: Any, *tables: type[BoundaryCondition], listed: Any = None) -> Any:
    """Return the type of a setting that is a plain value, one of these tables, or a list of parts.

    A table's keys choose its type, so that an error speaks of the one form that was meant.
    """

    def branch(value: Any) -> str:
        if isinstance(value, Table):
            return BRANCH + type(value).__name__
        if not isinstance(value, dict):
            return BRANCH + "list"
        starts = {str(key)[:4] for key in value}  # so that a misspelt key still chooses
        nearest = max(tables, key=lambda each: len(starts & {key[:4] for key in each.model_fields}))
        if Driven in tables and isinstance(given := value.get("velocity"), list | tuple):
            is_partly = FREE in given or value.keys() & {"traction", "hydrostatic"}
            return BRANCH + (PartlyDriven if is_partly else Driven).__name__
        return BRANCH + nearest.__name__

    def form(value: Any) -> str:
        is_list = listed and isinstance(value, list | tuple)
        return BRANCH + "table" * bool(is_list or isinstance(value, dict | Table))

    choices: list[Any] = [Annotated[each, Tag(BRANCH + each.__name__)] for each in tables]
    if listed:
        parts = Field(min_length=1, max_length=MOST_PARTS)
        choices.append(Annotated[tuple[listed, ...], parts, Tag(BRANCH + "list")])
    chosen: Any = Annotated[functools.reduce(operator.or_, choices), Discriminator(branch)]
    others: Any = Annotated[chosen, Deferred(chosen), Tag(BRANCH + "table")]
    return Annotated[Annotated[plain, Tag(BRANCH)] | others, Discriminator(form)]


#: The mechanical conditions that a case file gives by one word.
FLOW_WORDS: dict[str, type[FlowCondition]] = {
    "free-slip": FreeSlip,
    "no-slip": NoSlip,
    "stress-free": StressFree,
    "open": Open,
    "free-surface": FreeSurface,
    PERIODIC: Periodic,
}
#: The most parts of one boundary. Each adds to the code that is compiled.
MOST_PARTS = 40


def _words(holds: Callable[[type[FlowCondition]], bool]) -> Any:
    literal: Any = Literal
    return Annotated[literal[tuple(word for word, kind in FLOW_WORDS.items() if holds(kind))], Word]


_PartWord: Any = _words(lambda kind: kind.is_divisible)


class FlowWord(BoundaryCondition):
    """A part of a boundary whose mechanical condition is one word."""

    condition: _PartWord = setting(REQUIRED, "as for a whole boundary")


class HeatValue(BoundaryCondition):
    """A part of a boundary that has a fixed temperature, or insulates."""

    condition: Amount = setting(
        REQUIRED,
        "as for a whole boundary",
        quantity="temperature",
        variables=PLACE_AND_TIME,
        words=(INSULATING,),
    )


_FLOW_TABLES = Driven, Sheared, NormalVelocity, Pressed, Traction, PartlyDriven
_HEAT_TABLES = Flux, Inflow

_flow_part: Any = _one_of(_PartWord, FlowWord, *_FLOW_TABLES)
_heat_part: Any = _one_of(Amount, HeatValue, *_HEAT_TABLES)
_whole_tables = *_FLOW_TABLES, FreeSurface
Slip: Any = _one_of(_words(lambda kind: kind is not Periodic), *_whole_tables, listed=_flow_part)
SideSlip: Any = _one_of(_words(lambda kind: True), *_whole_tables, listed=_flow_part)
Thermal: Any = _one_of(Amount, *_HEAT_TABLES, listed=_heat_part)
Floor: Any = _one_of(Amount, *_HEAT_TABLES, Core, listed=_heat_part)
