"""The mechanical boundary conditions, the free surface, and velocities that are given inside."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.aspect import data_files
from fem_convect.case.aspect.algebra import (
    DEPTH,
    Value,
    compared,
    is_truth,
    names_in,
    plain,
    total,
    with_unit,
)
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.expressions import function_in
from fem_convect.case.aspect.geometry import Places
from fem_convect.case.aspect.profiles import LEVELS, fitted_integral
from fem_convect.case.aspect.sections import Section

_DRIVEN, _LOADED = (f"Prescribed {each} boundary indicators" for each in ("velocity", "traction"))
_LITHOSTATIC = "initial lithostatic pressure"
#: The axes of the translations that each choice of `Remove nullspace` takes out.
_TRANSLATIONS = {
    **{f"net {axis} translation": axis for axis in "xyz"},
    **{f"linear {axis} momentum": axis for axis in "xyz"},
    **dict.fromkeys(("net translation", "linear momentum"), "xyz"),
}

#: Takes some places, and returns the weight of a m³ of the rock at them, at time 0, if known.
type Weights = Callable[[Places], Floats | None]


def by_side(draft: Draft, table: str, conditions: dict[str, Any], usual: Any) -> None:
    """Add the conditions that differ from the usual one, with `sides` for sides that are alike."""
    walls = draft.geometry.walls
    sides = [v for wall, v in conditions.items() if walls[wall] not in ("top", "bottom")]
    are_alike = all(each == sides[0] for each in sides)
    if not are_alike and "sides" in walls.values():
        (draft.root / "Geometry model").lack("Model name", "an octant whose sides differ.")
    for wall, value in conditions.items():
        name = "sides" if are_alike and walls[wall] not in ("top", "bottom") else walls[wall]
        if value != usual or (table == "heat" and name in ("top", "bottom")):
            draft.settings[f"{table}.{name}"] = value


class FlowBoundaries:
    """The conditions on the flow. `passable` are the boundaries that rock may cross."""

    def __init__(self, draft: Draft) -> None:
        self._draft, geometry = draft, draft.geometry
        self._section = section = draft.root / "Boundary velocity model"
        self._words = dict.fromkeys(geometry.periodic, "periodic")
        for key, word in (("Tangential", "free-slip"), ("Zero", "no-slip")):
            for wall in geometry.walls_in(section, key := f"{key} velocity boundary indicators"):
                if self._words.setdefault(wall, word) not in (word, "periodic"):
                    raise section.error(key, f"has {wall}, which has another condition too.")
        models = {
            "function": lambda _: draft.vector(section / "Function"),
            "zero velocity": lambda _: [0.0] * geometry.dimension,
            "ascii data": functools.partial(self._from_grid, section, "velocity"),
            "gplates": functools.partial(data_files.plate_velocity, draft, section),
        }
        self._velocities = self._by_component(section, _DRIVEN, models, "boundary velocity")
        for wall in self._velocities.keys() & self._words.keys():
            raise section.error(_DRIVEN, f"has {wall}, which has another condition too.")
        #: The velocity everywhere, in a model that does not solve for it.
        self.given_flow = self._given_flow()
        if self.given_flow:
            self._words = dict.fromkeys(geometry.periodic, "periodic")
            self._velocities = {
                wall: {axis: draft.settled(v, wall) for axis, v in enumerate(self.given_flow)}
                for wall in geometry.walls
                if wall not in self._words
            }
        self._surface = self._free_surface()
        rest = [
            w for w in geometry.walls if w not in self._words and not (w == "top" and self._surface)
        ]
        #: The boundaries whose traction sets the level of the pressure.
        self.open = [wall for wall in rest if self._outflow(wall) is None]
        self.passable = [w for w in rest if (flow := self._outflow(w)) is None or flow.any()]
        self.inlets = [w for w in rest if (flow := self._outflow(w)) is None or flow.min() < 0]
        speeds = (
            draft.sampled(v, geometry.on(w))
            for w, own in self._velocities.items()
            for v in own.values()
        )
        draft.driven_speed = (
            max((float(np.abs(each).max()) for each in speeds), default=0) / draft.year
        )
        self.is_closed = not (self.open or self._surface)

    def _given_flow(self) -> list[Value] | None:
        draft, scheme = self._draft, self._draft.root.text("Nonlinear solver scheme")
        if not scheme.endswith("no Stokes"):
            return None
        if scheme.startswith("no "):
            return [0.0] * draft.geometry.dimension
        section = draft.root / "Prescribed Stokes solution"
        section.idle(*(f"{each} function" for each in ("Compaction pressure", "Fluid pressure")))
        section.idle("Fluid velocity function", "Ascii data model")
        if function_in(section / "Pressure function", draft.geometry.position, 0.0) != [0]:
            section.lack("Pressure function", "a given pressure.")
        if section.choice("Model name", "", ("function", "circle"), "given flow") == "circle":
            section.idle("Velocity function", "Coordinate system")
            x, y, *z = draft.geometry.position
            return [-draft.year * y, draft.year * x, *[0.0] * len(z)]
        own = section / "Velocity function"
        return draft.function(own, draft.geometry.dimension, system=section)

    def _from_grid(self, section: Section, name: str, wall: str) -> list[Value]:
        draft = self._draft
        parts = data_files.grid(draft, section, name, draft.geometry.dimension, wall)
        is_local = (section / "Ascii data model").flag("Use spherical unit vectors")
        return draft.geometry.from_spherical(parts) if is_local else parts

    def _by_component(
        self, section: Section, key: str, models: dict[str, Any], what: str
    ) -> dict[str, dict[int, Value]]:
        """Return the components that a list such as `left x: function` gives on each boundary."""
        geometry, found = self._draft.geometry, dict[str, dict[int, Value]]()
        for given, name in section.pairs(key):
            wall, _, letters = given.partition(" ")
            own = found.setdefault(wall := geometry.wall(section, key, wall), {})
            axes = "xyz"[: geometry.dimension]
            if set(letters := letters.strip() or axes) - {*"xyz"}:
                raise section.error(key, f"has {given[:40]!r}, but components are x, y and z.")
            is_known = section.is_among(key, name, models, what)
            values = models[name](wall) if is_known else [0.0] * len(axes)
            for axis in (axis for axis, letter in enumerate(axes) if letter in letters):
                own[axis] = self._draft.settled(own.get(axis, 0.0) + values[axis], wall)
        return found

    def given_outflow(self, wall: str) -> Value | None:
        """Return the flow out through a boundary, or None if it is not given."""
        own, normal = self._velocities.get(wall, {}), self._draft.geometry.normal(wall)
        if any(axis not in own and each != 0 for axis, each in enumerate(normal)):
            return None
        return total(value * normal[axis] for axis, value in own.items())

    def _outflow(self, wall: str) -> Any:
        """Return that flow at some points of the boundary, without its rounding errors."""
        if (flow := self.given_outflow(wall)) is None:
            return None
        draft, own, places = self._draft, self._velocities[wall], self._draft.geometry.on(wall)
        values, sizes = (
            draft.sampled(flow, places),
            [draft.sampled(v, places) for v in own.values()],
        )
        if "time_si" in names_in(flow):
            return np.array([-1.0, 1.0])
        return values * (np.abs(values) > 1e-9 * np.abs(sizes).max())

    def _free_surface(self) -> dict[str, Any] | None:
        draft, section = self._draft, self._draft.root / "Mesh deformation"
        key, older = "Mesh deformation boundary indicators", draft.root / "Free surface"
        pairs = [(draft.geometry.wall(section, key, wall), v) for wall, v in section.pairs(key)]
        pairs += [
            (w, "free surface")
            for w in draft.geometry.walls_in(older, "Free surface boundary indicators")
        ]
        draft.root.numerical("Free surface")
        for wall, name in pairs:
            if section.is_among(key, name, ("free surface", "diffusion"), "mesh deformation") and (
                wall != "top" or (wall, "free surface") not in pairs
            ):
                section.lack(key, "a boundary that moves, other than a free surface on top.")
        found: dict[str, Any] | None = {} if ("top", "free surface") in pairs else None
        if found is not None and ("top" in self._words or "top" in self._velocities):
            section.lack(key, "a free surface whose velocity is given.")
        self._topography(found is not None)
        if found is not None and ("top", "diffusion") in pairs:
            (own := section / "Diffusion").numerical("Time steps between diffusion")
            if diffusivity := own.number("Hillslope transport coefficient", 1e-6, 0):
                found["diffusivity"] = with_unit(diffusivity, "m2/s")
        return found if found is None else {"surface": "free"} | found

    def _topography(self, is_free: bool) -> None:
        draft, geometry = self._draft, self._draft.geometry
        section, names = (
            draft.root / "Geometry model" / "Initial topography model",
            ("zero topography", "function"),
        )
        if section.choice("Model name", names[0], names, "initial topography") == "function":
            (own := section / "Function").numerical("Maximum topography value")
            height = draft.settled(draft.function(own, is_initial=True)[0], "top")
            if height != 0 and (geometry.is_round or not is_free):
                section.lack("Model name", "topography, unless it is that of a box's free surface.")
            elif height != 0:
                draft.settings["initial.topography"] = with_unit(height, "m")

    def write(self, weights: Weights) -> None:
        """Add the conditions to the settings, given the weight of the initial condition's rock."""
        draft, geometry = self._draft, self._draft.geometry
        section, lithostatic = draft.root / "Boundary traction model", list[str]()

        def pressed(wall: str) -> list[Value]:
            pressure = self._column(section, weights, wall)
            lithostatic.extend([wall] * (pressure is None))
            return [
                -((pressure or 0.0) + draft.surface_pressure * (pressure is not None)) * n
                for n in geometry.normal(wall)
            ]

        def from_grid(wall: str) -> list[Value]:
            if not (section / "Ascii data model").flag(
                "Prescribe pressure instead of full traction", True
            ):
                return self._from_grid(section, "traction", wall)
            (section / "Ascii data model").idle("Use spherical unit vectors")
            pressure = data_files.grid(draft, section, "pressure", wall=wall)[0]
            return [-pressure * each for each in geometry.normal(wall)]

        models = {
            "function": lambda _: draft.vector(section / "Function"),
            "zero traction": lambda _: [0.0] * geometry.dimension,
            _LITHOSTATIC: pressed,
            "ascii data": from_grid,
        }
        tractions = self._by_component(section, _LOADED, models, "boundary traction")
        conditions: dict[str, Any] = {}
        for wall in geometry.walls:
            own = tractions.get(wall, {})
            traction = [own.get(axis, 0.0) for axis in range(geometry.dimension)]
            across = [axis for axis, each in enumerate(geometry.normal(wall)) if each != 0]
            is_hydrostatic = wall in lithostatic and all(axis in own for axis in across)
            if wall in self._words:
                conditions[wall] = self._words[wall]
                if self._words[wall] == "free-slip" and any(
                    v != 0 for a, v in own.items() if [a] != across
                ):
                    section.lack(_LOADED, "a traction along a boundary that slips freely.")
            elif wall == "top" and self._surface:
                conditions[wall] = self._loaded_surface(section, traction)
            else:
                conditions[wall] = self._condition(wall, traction, is_hydrostatic)
        by_side(draft, "boundaries", conditions, "free-slip")
        self._check_null_space()
        self._interior()

    def _loaded_surface(self, section: Section, traction: list[Value]) -> Any:
        assert self._surface
        draft, up = self._draft, self._draft.geometry.normal("top")
        load = -total(a * b for a, b in zip(traction, up, strict=True))
        along = [
            draft.sampled(a + load * b, draft.geometry.on("top"))
            for a, b in zip(traction, up, strict=True)
        ]
        if np.abs(along).max() > 1e-9 * np.abs(draft.sampled(load, draft.geometry.on("top"))).max():
            section.lack(_LOADED, "a traction along a free surface.")
        table = self._surface | ({"load": with_unit(load, "Pa")} if load != 0 else {})
        return table if len(table) > 1 else "free-surface"

    def _condition(self, wall: str, traction: list[Value], is_hydrostatic: bool) -> Any:
        """Return the setting of a boundary that is driven, or open, or some of each."""
        draft, own = self._draft, self._velocities.get(wall, {})
        velocity = [draft.speed(own[a]) if a in own else "free" for a in range(len(traction))]
        if len(own) == len(traction):
            return {"velocity": velocity} if any(velocity) else "no-slip"
        table: dict[str, Any] = {"velocity": velocity} if own else {}
        forces = [0 if a in own or v == 0 else with_unit(v, "Pa") for a, v in enumerate(traction)]
        is_weightless = wall == "top" or draft.is_weightless
        if wall in self.open and not (is_hydrostatic or is_weightless):
            return table | {"traction": forces, "hydrostatic": False}
        if any(forces):
            return table | {"traction": forces}
        if wall not in self.passable and len(own) == 1:
            return "free-slip"
        return table or "stress-free"

    def _column(self, models: Section, weights: Weights, wall: str) -> Value | None:
        """Return the pressure below the representative point, or None if the boundary has it."""
        draft, geometry = self._draft, self._draft.geometry
        section, key = models / _LITHOSTATIC.capitalize(), "Representative point"
        section.numerical("Number of integration points")
        if len(point := section.numbers(key)) < geometry.dimension:
            raise section.error(key, f"must have {geometry.dimension} coordinates.")
        across = (
            point[1 : geometry.dimension] if geometry.is_round else point[: geometry.dimension - 1]
        )
        depths = LEVELS * geometry.depth
        if (column := weights(geometry.column(depths, across))) is None:
            section.remark("Each open boundary bears the weight of its own column of rock.")
            return None
        places = geometry.inside if wall == "bottom" else geometry.on(wall)
        own, below = weights(places), weights(geometry.column(places[DEPTH.text], across))
        assert own is not None
        assert below is not None
        if np.allclose(own, below, rtol=1e-12, atol=0) and not draft.surface_pressure:
            return None
        return fitted_integral(depths, column)

    def _check_null_space(self) -> None:
        """Refuse to take out a motion that the boundaries resist. We take out all others anyway."""
        section, key = self._draft.root / "Nullspace removal", "Remove nullspace"
        geometry, known = self._draft.geometry, (*_TRANSLATIONS, "net rotation", "angular momentum")
        slips = all(
            self._words.get(w) in ("free-slip", "periodic") or (w == "top" and self._surface)
            for w in geometry.walls
        )
        joined = "x" * ("left" in geometry.periodic) + "y" * ("front" in geometry.periodic)
        for name in section.items(key):
            if section.is_among(key, name, known, "frame of reference"):
                axes = _TRANSLATIONS.get(name, "")
                is_free = axes in joined if axes else geometry.is_round and len(geometry.walls) == 2
                if not (slips and is_free) and not geometry.is_refused:
                    section.lack(key, f"the removal of {name}, which the boundaries resist.")
                elif "momentum" in name:
                    section.remark("The mean motion is taken out by volume, and not by mass.")

    def _interior(self) -> None:
        """Add velocities that are held inside, by ASPECT's model or by its cookbook's library."""
        draft, count = self._draft, self._draft.geometry.dimension
        section, regions = draft.root / "Prescribed solution", []
        for name in section.items("List of model names"):
            if section.is_among(
                "List of model names", name, ["velocity function"], "prescribed solution"
            ):
                own = section / "Velocity function"
                marks = draft.function(own / "Indicator function", count, system=own)
                regions.append((marks, draft.vector(own / "Function", own)))
        if draft.root.flag("Prescribe internal velocities"):
            own = draft.root / "Prescribed velocities"
            if (*own.name, "Ascii data model") in own.account.file.sections:
                data_files.path_in(own / "Ascii data model", "", "")
                own.lack("Ascii data model", "velocities inside that a library reads from a file.")
            marks, velocity = (
                function_in(own / f"{each} function", draft.geometry.position, draft.time, count)
                for each in ("Indicator", "Velocity")
            )
            regions.append((marks, velocity))
        if any("time_si" in names_in(*marks) for marks, _ in regions):
            section.lack("List of model names", "a region of given velocity that moves in time.")
        if self.given_flow:
            regions.append(([1.0] * count, self.given_flow))
        tables = []
        for marks, velocity in regions:
            for mark in (each for each in dict.fromkeys(marks) if each != 0):
                speeds = [
                    draft.speed(v) if m == mark else "free"
                    for m, v in zip(marks, velocity, strict=True)
                ]
                tables.append(
                    {
                        "where": plain(mark if is_truth(mark) else compared(mark, ">", 0.5)),
                        "velocity": speeds,
                    }
                )
        if tables:
            draft.settings["boundaries.interior"] = tables
