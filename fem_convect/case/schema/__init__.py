"""Every setting of a case: its type, range, default and meaning, and all else that it declares.

`declarations.Declaration` explains the keywords of `setting`, such as `quantity` and `when`.
"""

import functools
from typing import Any, get_args, get_origin

from fem_convect.case.declarations import Declaration, Table, declaration_of
from fem_convect.case.schema.boundaries import Boundaries, Heat
from fem_convect.case.schema.composition import Composition, Compositions
from fem_convect.case.schema.data import Data, DataFile
from fem_convect.case.schema.diagnostics import Diagnostics, Mean, Probe, Ratio, Tracers
from fem_convect.case.schema.domain import Domain
from fem_convect.case.schema.initial import Initial
from fem_convect.case.schema.inversion import Inversion
from fem_convect.case.schema.material import Material, Phase, Phases
from fem_convect.case.schema.numerics import Mesh, Solver, Time
from fem_convect.case.schema.physics import Parameters, Physics, Terms
from fem_convect.case.schema.stress import Stress
from fem_convect.case.schema.study import Study
from fem_convect.case.schema.units import Units
from fem_convect.case.schema.viscosity import OF_LAW, Viscosity

__all__ = [
    "FORMAT_VERSION",
    "KEYS",
    "NAMED",
    "OF_LAW",
    "TABLES",
    "Boundaries",
    "Composition",
    "Compositions",
    "Data",
    "DataFile",
    "Diagnostics",
    "Domain",
    "Heat",
    "Initial",
    "Inversion",
    "Material",
    "Mean",
    "Mesh",
    "Parameters",
    "Phase",
    "Phases",
    "Physics",
    "Probe",
    "Ratio",
    "Settings",
    "Solver",
    "Study",
    "Terms",
    "Time",
    "Tracers",
    "Units",
    "Viscosity",
    "declared",
]

FORMAT_VERSION = 1


class Settings(Table):
    """All the tables of a case."""

    description: str = ""
    domain: Domain
    physics: Physics
    viscosity: Viscosity
    material: Material
    phases: Phases
    composition: Compositions
    boundaries: Boundaries
    heat: Heat
    initial: Initial
    stress: Stress
    mesh: Mesh
    time: Time
    study: Study
    inversion: Inversion
    solver: Solver
    units: Units
    diagnostics: Diagnostics
    tracers: Tracers
    data: Data
    parameters: Parameters
    terms: Terms


TABLES: dict[str, type[Table]] = {
    name: kind for name, kind in Settings.__annotations__.items() if name != "description"
}
#: The tables that hold tables of one kind, under names of the user's choice.
NAMED: dict[str, type[Table]] = {"phases": Phase, "composition": Composition, "data": DataFile}
KEYS = tuple(f"{name}.{key}" for name, table in TABLES.items() for key in table.model_fields)


@functools.lru_cache(maxsize=4096)
def declared(key: str) -> Declaration:
    """Return what the schema declares of a dotted key, which may reach into an inner table."""
    table, *names = key.split(".")
    kind: Any = NAMED.get(table) or TABLES.get(table)
    field = None
    for name in names[table in NAMED :]:
        if get_origin(kind) is dict:  # whose keys are the user's own names
            kind, field = get_args(kind)[1], None
        elif not name.isdigit():  # an entry of a list is declared with the list
            fields = (each.model_fields.get(name) for each in _tables_in(kind))
            field = next(filter(None, fields), None)
            kind = field and field.annotation
    return declaration_of(field)


def _tables_in(kind: Any) -> list[type[Table]]:
    """Return the tables among the alternatives of a type."""
    if isinstance(kind, type) and issubclass(kind, Table):
        return [kind]
    return [table for each in get_args(kind) for table in _tables_in(each)]
