"""Every setting of a case: its type, its range, its default and what it means."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

FORMAT_VERSION = 1


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    if isinstance(value, str):
        if re.fullmatch(r"[-+]?[\d.]*\d,\d[\d,.]*([eE][-+]?\d+)?", value.strip()):
            raise ValueError("write numbers with a decimal point and no commas")
        try:
            value = float(value.replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            raise ValueError("it must be a number") from None
    if isinstance(value, float) and math.isnan(value):
        raise ValueError("it must be a number, not NaN")
    return value


def _word(value: Any) -> Any:
    return re.sub(r"[\s_-]+", "-", value.strip().lower()) if isinstance(value, str) else value


def _automatic(value: Any) -> Any:
    return None if value is None or _word(value) == "auto" else value


def _names(value: Any) -> Any:
    names = [value] if type(value) in (str, int) else value
    is_list = isinstance(names, list | tuple)
    return [str(name) if type(name) is int else name for name in names] if is_list else names


Word = BeforeValidator(_word)
Auto = BeforeValidator(_automatic)
Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_number)]
Resolution = Annotated[int, Field(ge=2, le=100_000), BeforeValidator(_number)]
Slip = Annotated[Literal["free-slip", "no-slip"], Word]
Names = Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(_names)]


def _key(default: Any, meaning: str, **limits: Any) -> Any:
    return Field(default, description=meaning, **limits)


class Table(BaseModel):
    """One table of a case file."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Domain(Table):
    """The shape of the layer. Lengths are divided by its depth, on which Ra is based."""

    shape: Annotated[Literal["box", "annulus", "shell", "file"], Word] = _key(
        "box", "`file` reads your own mesh"
    )
    size: tuple[Positive, ...] = _key(
        (1.0, 1.0), "two or three lengths; the last is the depth", min_length=2, max_length=3
    )
    radius_ratio: Positive = _key(0.55, "inner radius over outer radius", lt=1)
    wedge: Positive = _key(
        360.0, "degrees between two mirror planes; a shell takes 90, 180 or 360", le=360
    )
    hemisphere: bool = _key(False, "whether the equator is a mirror plane too")
    symmetry: Annotated[Literal["tetrahedral"] | None, Word] = _key(
        None, "the 24th of a shell that holds the pattern `[3, 2]`, in place of `wedge`"
    )
    file: str | None = _key(None, "a Gmsh or XDMF mesh, relative to the case file")
    gravity: Annotated[Literal["vertical", "radial"], Word] = _key(
        "vertical", "down the last axis, or toward the origin"
    )
    top: Names = _key(("top",), "names or numbers of the cold wall's groups")
    bottom: Names = _key(("bottom",), "names or numbers of the hot wall's groups")

    @property
    def is_wedge(self) -> bool:
        """Whether it is a part of a round domain, between mirror planes."""
        return self.wedge < 360 or self.hemisphere or self.symmetry is not None


class Physics(Table):
    """The dimensionless numbers."""

    rayleigh: NonNegative = _key(1e4, "Rayleigh number, where the viscosity is 1")
    prandtl: Annotated[float, Field(gt=0), BeforeValidator(_number)] = _key(
        math.inf, "Prandtl number; a finite one adds inertia"
    )
    internal_heating: NonNegative = _key(0.0, "heat production, in units of k ΔT / D²")


class Viscosity(Table):
    """The viscosity law."""

    law: Annotated[
        Literal["constant", "exponential", "viscoplastic", "arrhenius", "custom"], Word
    ] = _key("constant", "`custom` is a Python function given to `Case.with_viscosity`")
    temperature_contrast: Positive = _key(1.0, "viscosity at T = 0 over that at T = 1")
    depth_contrast: Positive = _key(1.0, "viscosity at the bottom over that at the top")
    reference_temperature: Real = _key(0.0, "where the linear viscosity is 1, at the top")
    temperature_offset: Positive | None = _key(
        None, "absolute surface temperature over ΔT; without it, that of Busse et al."
    )
    yield_stress: Positive = _key(1.0, "σ_Y, in units of η₀ κ / D²")
    plastic_floor: NonNegative = _key(1e-3, "η*, the plastic viscosity at high strain rate")
    parameters: dict[str, Real] = _key({}, "keyword arguments of the custom law")


class Boundaries(Table):
    """Mechanical conditions. T is 0 at the top and 1 at the bottom, and the sides insulate."""

    top: Slip = _key("free-slip", "the cold wall")
    bottom: Slip = _key("free-slip", "the hot wall")
    sides: Slip = _key("free-slip", "every other wall")
    left: Slip | None = _key(None, "the wall x = 0, if it differs from `sides`")
    right: Slip | None = _key(None, "the wall opposite `left`")
    front: Slip | None = _key(None, "the wall y = 0 of a 3-D box")
    back: Slip | None = _key(None, "the wall opposite `front`")


class Initial(Table):
    """The temperature at time 0: a background, plus a perturbation that vanishes on both walls."""

    start: str | None = _key(
        None, "background: the result of another case (a name or file), or a result folder"
    )
    temperature: str | None = _key(None, "background: a formula", max_length=2000)
    interior_temperature: Real | None = _key(
        None, "background: an isothermal interior between two boundary layers"
    )
    boundary_layer: Positive = _key(0.1, "thickness of those layers", le=0.5)
    amplitude: Real = _key(0.01, "of the perturbation; 0 by default with `start` or `temperature`")
    modes: tuple[tuple[Whole, ...], ...] = _key(
        ((1,),),
        "summed: half waves `[m]` or `[m, n]` across a box, `[m]` for cos mθ in an annulus "
        "(default 4), harmonics `[l, m]` in a shell (default `[3, 2]`)",
        min_length=1,
        max_length=1000,
    )
    weights: tuple[Real, ...] | None = _key(None, "one factor for each mode")
    noise: NonNegative = _key(0.0, "rms of a smooth random perturbation, at mid-depth")
    seed: Whole = _key(0, "of that noise", ge=0, lt=2**63)


class Mesh(Table):
    """The discretisation in space."""

    resolution: Annotated[Resolution | None, Auto] = _key(
        None,
        "cells across the depth; `auto` suits the flow, and meets `tolerance` when it is steady",
    )
    coarsest: Annotated[Resolution | None, Auto] = _key(
        None, "cells across the depth in the first march; `auto` takes 24 nodes, or 10 in 3-D"
    )
    degree: Whole = _key(
        2, "of velocity and temperature, 2 to 4; pressure is one lower", ge=2, le=4
    )
    cell: Annotated[Literal["quadrilateral", "triangle", "hexahedron", "tetrahedron"], Word] = _key(
        "quadrilateral", "`hexahedron` by default in 3-D"
    )
    grading: NonNegative = _key(0.6, "cells at a wall are 1 − grading of the mean size", le=0.95)
    adapt: tuple[Annotated[Literal["grading", "degree"], Word], ...] = _key(
        ("grading", "degree"),
        "what a march may change with `resolution` on `auto`; by default, those you do not give",
    )
    cell_aspect: Positive = _key(1.0, "mean width over height of a cell; 2 by default in a shell")
    tolerance: Positive = _key(
        1e-4, "relative error wanted in Nu, u_rms and ⟨T⟩; 2e-3 by default in 3-D", lt=1
    )
    stabilisation: Annotated[Literal["auto", "supg", "none"], Word] = _key(
        "auto", "`auto` turns on SUPG and a filter once temperature overshoots"
    )


class Time(Table):
    """The discretisation in time, and what is saved along the way."""

    tolerance: Positive = _key(1e-6, "rms error of one step", ge=1e-10, le=0.1)
    loosen: bool = _key(
        True,
        "whether `tolerance` may rise where the mesh's error or chaos would swamp it; "
        "false by default if you give one",
    )
    scheme: Annotated[Literal["auto", "split", "coupled"], Word] = _key(
        "auto", "`split` steps take heat and flow in turn; `auto` takes whichever is cheaper"
    )
    step: Positive | None = _key(None, "a fixed step, in place of error control")
    courant: Positive | None = _key(None, "largest Courant number of a step, by node spacing")
    order: Whole = _key(5, "highest order of BDF; fixed steps take 1 or 2 (default)", ge=1, le=5)
    max_steps: Count = _key(
        50_000,
        "steps on one mesh, after which an open-ended run gives up; "
        "an irregular one may take 20 times as many",
    )
    snapshot_interval: Positive | None = _key(None, "model time between snapshots")
    checkpoint_interval: NonNegative = _key(60.0, "seconds of wall time between checkpoints")
    wall_limit: Positive | None = _key(
        None, "seconds of wall time, within which a run saves its state and stops"
    )


class Study(Table):
    """The question asked."""

    kind: Annotated[
        Literal["steady", "transient", "sweep", "branches", "onset", "convergence"], Word
    ] = _key("steady", "see [Studies](studies.md)")
    each: Annotated[Literal["steady", "transient"], Word] = _key(
        "steady", "the study run at each point; `transient` by default with `end_time`"
    )
    end_time: Positive | None = _key(None, "without it, run until the regime is clear")
    average_from: NonNegative | None = _key(None, "start of the window for means and extremes")
    coarse_start: bool = _key(
        True, "settle on a coarse mesh first; false by default with `time.snapshot_interval`"
    )
    cycles: Count = _key(2, "whole cycles over which a periodic state is measured")
    mean_tolerance: Positive = _key(
        0.01, "relative error of sampling wanted in an irregular state's Nu, u_rms and ⟨T⟩", lt=1
    )
    mesh_error: bool = _key(
        True, "whether to march again on a coarser mesh, where nothing else gives the mesh's error"
    )
    parameters: dict[str, Any] = _key(
        {}, "dotted key = a list of values, or `{ from, to, step }`, or `{ from, to, count }`"
    )
    start: Annotated[Literal["initial", "upward", "downward"], Word] = _key(
        "initial", "start points from `[initial]`, or from a neighbour along the last parameter"
    )
    parameter: str = _key("physics.rayleigh", "the dotted key that varies, as `domain.size.0`")
    range: tuple[Real, Real] | None = _key(None, "its two ends; onset starts at the first")
    state: Annotated[Literal["conductive", "settled", "initial"], Word] = _key(
        "conductive",
        "the steady state to follow: conduction, the one `[initial]` leads to (default for "
        "branches), or the one nearest `[initial]`",
    )
    cycle_from: Real | None = _key(None, "a value with a periodic state, to follow both ways")
    cycle_step: Positive | None = _key(None, "step for that; a twentieth of the range by default")
    resolutions: tuple[Resolution, ...] | None = _key(
        None, "three or more meshes", min_length=3, max_length=100
    )


class Solver(Table):
    """How the equations are solved."""

    method: Annotated[Literal["coupled", "paper"], Word] = _key(
        "coupled", "`paper`: Stokes then energy in each step, as FEniCS in Tosi et al."
    )
    linear: Annotated[Literal["auto", "mumps", "fieldsplit", "matrix-free"], Word] = _key(
        "auto", "`auto` chooses by task, size and memory"
    )
    ranks: Annotated[Literal["auto", "all"], Word] = _key(
        "auto", "whether a small problem may leave ranks idle"
    )
    max_iterations: Count = _key(50, "of one Newton solve")
    petsc_options: dict[str, bool | int | float | str] = _key(
        {}, "passed to the linear solver, with no leading dash"
    )


class Units(Table):
    """Scales in SI, which add dimensional results. Give all of the first six, or none."""

    depth: Positive | None = _key(None, "m")
    density: Positive | None = _key(None, "kg/m³")
    gravity: Positive | None = _key(None, "m/s²")
    temperature_drop: Positive | None = _key(None, "K")
    thermal_expansivity: Positive | None = _key(None, "1/K")
    thermal_diffusivity: Positive | None = _key(None, "m²/s")
    heat_capacity: Positive = _key(1250.0, "J/(kg K)")
    viscosity: Positive | None = _key(None, "η₀ in Pa s; it sets `physics.rayleigh`")
    yield_stress: Positive | None = _key(None, "Pa; it sets `viscosity.yield_stress`")
    internal_heating: NonNegative | None = _key(None, "W/kg; it sets `physics.internal_heating`")


class Probe(Table):
    """A local measurement in a box. Positions are fractions of the box's size."""

    quantity: Annotated[
        Literal[
            "temperature",
            "vertical-velocity",
            "vorticity",
            "heat-flux",
            "topography",
            "geoid",
            "gradient-integral",
            "mean-temperature",
        ],
        Word,
    ] = Field(description="see [Result files](results.md#probes)")
    at: tuple[Annotated[NonNegative, Field(le=1)], ...] = Field(description="where")

    def coordinates(self, dimension: int) -> int:
        """How many `at` must hold."""
        on_surface = dict.fromkeys(("heat-flux", "topography", "geoid"), dimension - 1)
        return {"mean-temperature": 1, "gradient-integral": 2, **on_surface}.get(
            self.quantity, dimension
        )


class Ratio(Table):
    """The difference of two probes at one time, over their difference at the end."""

    between: tuple[str, str] = Field(description="the names of two probes")
    time: NonNegative = Field(description="when")


class Diagnostics(Table):
    """Measurements beyond the standard ones."""

    probes: dict[str, Probe] = _key({}, "name = `{ quantity, at }`")
    ratios: dict[str, Ratio] = _key(
        {}, "name = `{ between, time }`: two probes' difference then, over that at the end"
    )


class Settings(Table):
    """All the tables."""

    description: str = ""
    domain: Domain
    physics: Physics
    viscosity: Viscosity
    boundaries: Boundaries
    initial: Initial
    mesh: Mesh
    time: Time
    study: Study
    solver: Solver
    units: Units
    diagnostics: Diagnostics


TABLES: dict[str, type[Table]] = {
    name: kind for name, kind in Settings.__annotations__.items() if name != "description"
}
KEYS = tuple(f"{name}.{key}" for name, table in TABLES.items() for key in table.model_fields)
