"""The variables by which a formula reads the state of the rock, and what each depends on."""

from collections.abc import Iterator
from typing import Any

from fem_convect.case import formula

TEMPERATURES, PRESSURES = ("T", "temperature"), ("pressure", "dynamic_pressure")
#: The properties of [material] that other formulas may name.
PROPERTIES = ("density", "expansivity", "heat_capacity", "conductivity")
#: What a formula can read of the flow that does not change as the axes are turned.
FLOW = (
    *("strain_rate", "stress", "viscosity", "speed", "vertical_velocity"),
    *("plastic_strain_rate", "healing_rate", "pressure_advection"),
)
#: The components that exist only in 3-D, and only in 2-D.
SOLID = ("z", "velocity_z", "stress_xz", "stress_yz", "stress_zz")
PLANE = ("stress_rt", "stress_tt")
COMPONENTS = (
    *("velocity_x", "velocity_y", "stress_xx", "stress_xy", "stress_yy", "stress_rr"),
    *SOLID[1:],
    *PLANE,
)
#: The name in `quantities.QUANTITIES` of what each variable of the state measures.
QUANTITY_OF = {
    **dict.fromkeys(TEMPERATURES, "temperature"),
    **dict.fromkeys((*PRESSURES, "stress"), "stress"),
    **{name: name for name in (*PROPERTIES, "viscosity", "speed")},
    **{name: "stress" if name.startswith("stress") else "speed" for name in COMPONENTS},
    "vertical_velocity": "speed",
    "pressure_advection": "stress_rate",
    **dict.fromkeys(("strain_rate", "plastic_strain_rate", "healing_rate"), "rate"),
}
#: The value of every field in a typical state. It is out of step with any round number.
TYPICAL = 2**0.5 - 1


def of_rock(settings: Any) -> tuple[str, ...]:
    """Return the variables of the thermodynamic state: temperature, pressure and compositions."""
    return (*TEMPERATURES, *PRESSURES, *settings.composition.named)


def of_flow(settings: Any) -> tuple[str, ...]:
    """Return the variables of a source, of heat or of a composition."""
    return (*formula.PLACE_AND_TIME, *of_rock(settings), *PROPERTIES, *FLOW)


def of_state(settings: Any) -> tuple[str, ...]:
    """Return every scalar variable, with the components of the velocity and of the stress."""
    return (*of_flow(settings), *COMPONENTS)


def named_in(given: object) -> list[str]:
    """Return the names in a setting that are neither of place nor of time. It need not parse."""
    names = formula.NAME.findall(given) if isinstance(given, str) else ()
    known = ("time", "and", "or", "not", "if", "else")
    return [name for name in dict.fromkeys(names) if not (name in known or formula.is_taken(name))]


def typical[T](given: T) -> T | str:
    """Return a formula in a typical state, so that it is of place and time alone."""
    if not (names := named_in(given)):
        return given
    return formula.NAME.sub(lambda m: repr(TYPICAL) if m[0] in names else m[0], str(given))


def _definitions(settings: Any) -> dict[str, list[str]]:
    """Return the variables that each derived variable is directly made of."""
    material, law = settings.material, settings.viscosity
    found = {name: _names(getattr(material, name)) for name in PROPERTIES}
    if material.table:
        found |= {name: ["T"] for name in PROPERTIES if name != "conductivity"}
    elif material.expansivity is None and "expansivity" not in found["density"]:
        is_thermal = {*TEMPERATURES} & {*found["density"]}
        found["expansivity"] = ["density"] if is_thermal else []
    own = [name for name in _names(law.formula) if name not in law.parameters]
    found["viscosity"] = own + _names(material.viscosity)
    found |= {name: ["viscosity"] for name in QUANTITY_OF if name.startswith("stress")}
    found["plastic_strain_rate"] = ["viscosity"]
    found["pressure_advection"] = ["pressure", "speed"]
    return {name: each for name, each in found.items() if name not in settings.composition.named}


def _names(given: object) -> list[str]:
    return formula.variables_of(given) if isinstance(given, str) else []


def _chains(definitions: dict[str, list[str]], chain: list[str]) -> Iterator[list[str]]:
    """Yield this chain of definitions and each longer one, up to a name that comes round again."""
    yield chain
    if chain[-1] not in chain[:-1]:
        for name in definitions.get(chain[-1], ()):
            yield from _chains(definitions, [*chain, name])


def read_by(settings: Any, given: object) -> set[str]:
    """Return the variables that a formula names, and those that the properties among them do."""
    definitions = _definitions(settings)
    return {chain[-1] for name in _names(given) for chain in _chains(definitions, [name])}


def circle(settings: Any) -> list[str]:
    """Return a chain of properties that ends where it began, if any is defined by itself."""
    definitions = _definitions(settings)
    chains = (chain for name in PROPERTIES for chain in _chains(definitions, [name]))
    return next((chain for chain in chains if len(chain) > 1 and chain[0] == chain[-1]), [])


def has_equation_of_state(settings: Any) -> bool:
    """Return whether the density depends on the state, by a formula or by a table."""
    return bool(settings.material.table or named_in(settings.material.density))


def density_expands(settings: Any) -> bool:
    """Return whether the density itself depends on temperature, and so gives thermal buoyancy."""
    material = settings.material
    return bool(material.table or read_by(settings, material.density) & {*TEMPERATURES})
