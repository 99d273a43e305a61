"""Every setting of a case: its type, its range, its default and what it means."""

import math
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from fem_convect.case.values import (
    INSULATING,
    MAX_FORMULA,
    Amount,
    Auto,
    Count,
    Floor,
    Names,
    NonNegative,
    Number,
    Positive,
    Positives,
    Property,
    Real,
    Resolution,
    SideSlip,
    Slip,
    Table,
    Text,
    Thermal,
    Whole,
    Word,
    setting,
)

FORMAT_VERSION = 1


class Domain(Table):
    """The shape of the layer. Lengths are divided by its depth, on which Ra is based."""

    shape: Annotated[Literal["box", "annulus", "shell", "file"], Word] = setting(
        "box", "`file` reads your own mesh"
    )
    size: tuple[Positive, ...] = setting(
        (1.0, 1.0), "two or three lengths; the last is the depth", min_length=2, max_length=3
    )
    radius_ratio: Positive = setting(0.55, "inner radius over outer radius", lt=1)
    wedge: Positive = setting(
        360.0, "degrees between two mirror planes; a shell takes 90, 180 or 360", le=360
    )
    hemisphere: bool = setting(False, "whether the equator is a mirror plane too")
    symmetry: Annotated[Literal["tetrahedral"] | None, Word] = setting(
        None, "the 24th of a shell that holds the pattern `[3, 2]`, in place of `wedge`"
    )
    file: str | None = setting(None, "a Gmsh or XDMF mesh, relative to the case file")
    gravity: Annotated[Literal["vertical", "radial"], Word] = setting(
        "vertical", "down the last axis, or toward the origin"
    )
    top: Names = setting(("top",), "names or numbers of the top's groups")
    bottom: Names = setting(("bottom",), "names or numbers of the bottom's groups")

    @property
    def is_wedge(self) -> bool:
        """Whether it is a part of a round domain, between mirror planes."""
        return self.wedge < 360 or self.hemisphere or self.symmetry is not None


class Parameters(Table):
    """Named numbers, such as `b = 3`, for any formula. Studies can vary one as `parameters.b`."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Real] = Field(init=False)

    @property
    def named(self) -> dict[str, float]:
        """The value of each parameter, in the order given."""
        return self.__pydantic_extra__


class Physics(Table):
    """The dimensionless numbers."""

    rayleigh: NonNegative = setting(1e4, "Rayleigh number, where the viscosity is 1")
    prandtl: Annotated[float, Field(gt=0), Number] = setting(
        math.inf, "Prandtl number; a finite one adds inertia"
    )
    internal_heating: NonNegative = setting(0.0, "heat production, in units of k ΔT / D²")
    half_life: Positives | None = setting(None, "of all the heating, or a list of them")
    heating_shares: tuple[Positive, ...] | None = setting(
        None, "the proportions in which those give the heating at time 0"
    )
    approximation: Annotated[
        Literal["boussinesq", "extended", "truncated-anelastic", "anelastic"], Word
    ] = setting("boussinesq", "see [Physics](physics.md#compressibility)")
    dissipation_number: NonNegative | None = setting(
        None, "Di = α g D / c_p, which `[units]` gives unless you do", le=10
    )
    surface_temperature: NonNegative | None = setting(
        None, "the absolute temperature at T = 0, over ΔT; 0.091 by default, without `[units]`"
    )
    rayleigh_length: Annotated[Literal["depth", "width"], Word] = setting(
        "depth", "`width`, along x, is the custom for a cavity that is heated from the side"
    )
    local_density: tuple[str, ...] | None = setting(
        None, "the keys that [rest on ρ̄](physics.md#units), as W/m³ does; their units fill it in"
    )
    self_gravitation: bool | None = setting(
        None, "in the [geoid and topographies](geoid.md); true by default in a shell with `[units]`"
    )
    core_density: Positive | None = setting(
        None, "below the bottom, over that in Ra; by default twice the mantle's there"
    )
    ocean_density: NonNegative | None = setting(
        None, "above the top, over that in Ra; 0 by default"
    )


class Viscosity(Table):
    """The viscosity law."""

    law: Annotated[
        Literal[
            "constant", "exponential", "viscoplastic", "arrhenius", "composite", "formula", "custom"
        ],
        Word,
    ] = setting("constant", "`custom` is a Python function given to `Case.with_viscosity`")
    temperature_contrast: Positive = setting(1.0, "viscosity at T = 0 over that at T = 1")
    depth_contrast: Positive = setting(1.0, "viscosity at the bottom over that at the top")
    reference_temperature: Real = setting(
        0.0, "where the linear viscosity is 1, at the top; 1 by default in the composite law"
    )
    temperature_offset: Positive | None = setting(
        None, "absolute surface temperature over ΔT; without it, that of Busse et al."
    )
    yield_stress: Positive | None = setting(
        None, "σ_Y, in units of η₀ κ / D²; 1 by default in the viscoplastic law"
    )
    plastic_floor: NonNegative = setting(1e-3, "η*, the plastic viscosity at high strain rate")
    activation_energy: NonNegative = setting(0.0, "of diffusion creep, E / (R ΔT)")
    activation_volume: NonNegative = setting(0.0, "of diffusion creep, V ρ g D / (R ΔT)")
    reference_depth: NonNegative = setting(0.0, "goes with `reference_temperature`", le=1)
    diffusion_viscosity: Positive = setting(1.0, "that of diffusion creep at the reference")
    transition_stress: Positive | None = setting(
        None, "the stress at which dislocation creep has a viscosity of 1, at the reference"
    )
    stress_exponent: Positive = setting(3.5, "n, of dislocation creep", ge=1, le=20)
    dislocation_energy: NonNegative | None = setting(None, "`activation_energy` by default")
    dislocation_volume: NonNegative | None = setting(None, "`activation_volume` by default")
    yield_gradient: NonNegative = setting(0.0, "the rise of the yield stress across the layer")
    min_viscosity: NonNegative = setting(0.0, "a smooth bound")
    max_viscosity: Positive = setting(1e6, "a smooth bound")
    formula: Amount | None = setting(
        None, "of `temperature` or `T`, `strain_rate` and the place; it sets `law`"
    )
    parameters: dict[str, Real] = setting({}, "named numbers of the formula or the custom law")


class Boundaries(Table):
    """Mechanical conditions. Any wall may also be driven: `{ velocity = [...] }`."""

    top: Slip = setting("free-slip", "the wall that gravity points away from")
    bottom: Slip = setting("free-slip", "the wall opposite `top`")
    sides: SideSlip = setting(
        "free-slip", "every other wall; periodic by default for a mesh with a `$Periodic` section"
    )
    left: SideSlip | None = setting(None, "the wall x = 0, if it differs from `sides`")
    right: SideSlip | None = setting(None, "the wall opposite `left`")
    front: SideSlip | None = setting(None, "the wall y = 0 of a 3-D box")
    back: SideSlip | None = setting(None, "the wall opposite `front`")


class Heat(Table):
    """Thermal conditions: a temperature, `{ flux = ... }` into the layer, or `"insulating"`."""

    top: Thermal = setting(0.0, "each amount is a number, or a formula of place and time")
    bottom: Floor = setting(1.0, "or a cooling core: `{ core_capacity = ..., temperature = 1 }`")
    sides: Thermal = setting(INSULATING, "every other wall")
    left: Thermal | None = setting(None, "if it differs from `sides`")
    right: Thermal | None = setting(None, "likewise")
    front: Thermal | None = setting(None, "likewise")
    back: Thermal | None = setting(None, "likewise")


class Material(Table):
    """Properties that vary. Each is a number, a formula or a [table](physics.md#tables)."""

    viscosity: Property | None = setting(None, "a factor on the law's creep")
    expansivity: Property | None = setting(None, "over that in Ra; by depth alone")
    conductivity: Property | None = setting(None, "over that in Ra")
    heating: Property | None = setting(None, "added to `physics.internal_heating`")
    density: Property | None = setting(None, "by depth alone; exp(Di depth) by default")


class Phase(Table):
    """A change of phase, under a name of your choice. See [Physics](physics.md#phase-changes)."""

    depth: NonNegative = Field(le=1, description="where it is at its `temperature`")
    temperature: Real = setting(0.5, "see `depth`")
    clapeyron: Real = setting(0.0, "how far it sinks for each unit of temperature", ge=-100, le=100)
    buoyancy: Real = setting(0.0, "the deep phase's extra density, over ρ α ΔT")
    width: Positive = setting(0.05, "of its tanh", le=1)
    viscosity_contrast: Positive | None = setting(None, "the deep phase's creep over the other's")


class Phases(Table):
    """Each `Phase`, by its name."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Phase] = Field(init=False)

    @property
    def named(self) -> dict[str, Phase]:
        """In the order given."""
        return self.__pydantic_extra__


class Composition(Table):
    """A field C that the rock carries, named as you like. See [Composition](composition.md)."""

    initial: Amount = Field(description="a formula of place; a comparison gives a sharp interface")
    rayleigh: Real | None = setting(None, "Rb, its weight at C = 1: positive sinks, negative rises")
    buoyancy: Real | None = setting(None, "the same as Rb/Ra: its extra density, over ρ α ΔT")
    viscosity_contrast: Positive | None = setting(None, "creep at C = 1, over that at C = 0")
    yield_contrast: Positive | None = setting(None, "the same for the yield stress")
    heating: Real | None = setting(None, "added to `physics.internal_heating` at C = 1")
    diffusivity: NonNegative = setting(0.0, "over that of heat; with none, particles carry it")
    top: Real | None = setting(None, "with a diffusivity, the value that the top holds")
    bottom: Real | None = setting(None, "likewise")
    entrainment_height: NonNegative | None = setting(
        None, "the part of it above this height is reported", le=1
    )


class Compositions(Table):
    """Each `Composition`, by its name."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Composition] = Field(init=False)

    @property
    def named(self) -> dict[str, Composition]:
        """In the order given."""
        return self.__pydantic_extra__

    @property
    def carried(self) -> dict[str, Composition]:
        """Those that do not diffuse."""
        return {name: each for name, each in self.named.items() if not each.diffusivity}


class Initial(Table):
    """The temperature at time 0: a background, plus a perturbation that vanishes on both walls."""

    start: str | None = setting(
        None, "background: the result of another case (a name or file), or a result folder"
    )
    temperature: Annotated[str | None, Text] = setting(
        None, "background: a formula", max_length=MAX_FORMULA
    )
    interior_temperature: Real | None = setting(
        None, "background: an isothermal interior between two boundary layers"
    )
    boundary_layer: Positive = setting(0.1, "thickness of those layers", le=0.5)
    amplitude: Real = setting(
        0.01, "of the perturbation; 0 by default with `start` or `temperature`"
    )
    modes: tuple[tuple[Whole, ...], ...] = setting(
        ((1,),),
        "summed: half waves `[m]` or `[m, n]` across a box, `[m]` for cos mθ in an annulus "
        "(default 4), harmonics `[l, m]` in a shell (default `[3, 2]`); even across periodic sides",
        min_length=1,
        max_length=1000,
    )
    weights: tuple[Real, ...] | None = setting(None, "one factor for each mode")
    noise: NonNegative = setting(0.0, "rms of a smooth random perturbation, at mid-depth")
    seed: Whole = setting(0, "of that noise", ge=0, lt=2**63)


class Mesh(Table):
    """The discretisation in space."""

    resolution: Annotated[Resolution | None, Auto] = setting(
        None,
        "cells across the depth; `auto` suits the flow, and meets `tolerance` when it is steady",
    )
    coarsest: Annotated[Resolution | None, Auto] = setting(
        None, "cells across the depth in the first march; `auto` takes 24 nodes, or 10 in 3-D"
    )
    degree: Whole = setting(
        2, "of velocity and temperature, 2 to 4; pressure is one lower", ge=2, le=4
    )
    cell: Annotated[Literal["quadrilateral", "triangle", "hexahedron", "tetrahedron"], Word] = (
        setting("quadrilateral", "`hexahedron` by default in 3-D")
    )
    grading: NonNegative = setting(0.6, "cells at a wall are 1 − grading of the mean size", le=0.95)
    adapt: tuple[Annotated[Literal["grading", "degree"], Word], ...] = setting(
        ("grading", "degree"),
        "what a march may change with `resolution` on `auto`; by default, those you do not give",
    )
    cell_aspect: Positive = setting(
        1.0, "mean width over height of a cell; 2 by default in a shell"
    )
    tolerance: Positive = setting(
        1e-4,
        "relative error wanted in Nu, u_rms and ⟨T⟩; 2e-3 by default in 3-D and for regimes",
        lt=1,
    )
    stabilisation: Annotated[Literal["auto", "supg", "none"], Word] = setting(
        "auto", "`auto` turns on SUPG and a filter once temperature overshoots"
    )
    particles: Whole = setting(2, "between two nodes, along each axis", ge=1, le=16)
    points: Annotated[Literal["regular", "irregular", "spiral"], Word] = setting(
        "regular", "of the Voronoi method; in a shell, `regular` is the icosahedral grid"
    )


class Time(Table):
    """The discretisation in time, and what is saved along the way."""

    tolerance: Positive = setting(1e-6, "rms error of one step", ge=1e-10, le=0.1)
    loosen: bool = setting(
        True,
        "whether `tolerance` may rise where the mesh's error or chaos would swamp it; "
        "false by default if you give one",
    )
    scheme: Annotated[Literal["auto", "split", "coupled"], Word] = setting(
        "auto", "`split` steps take heat and flow in turn; `auto` takes whichever is cheaper"
    )
    step: Positive | None = setting(None, "a fixed step, in place of error control")
    courant: Positive | None = setting(None, "largest Courant number of a step, by node spacing")
    order: Whole = setting(5, "highest order of BDF; fixed steps take 1 or 2 (default)", ge=1, le=5)
    max_steps: Count = setting(
        50_000,
        "steps on one mesh, after which an open-ended run gives up; "
        "an irregular one may take 20 times as many",
    )
    snapshot_interval: Positive | None = setting(None, "model time between snapshots")
    checkpoint_interval: NonNegative = setting(60.0, "seconds of wall time between checkpoints")
    wall_limit: Positive | None = setting(
        None, "seconds of wall time, within which a run saves its state and stops"
    )


class Study(Table):
    """The question asked."""

    kind: Annotated[
        Literal[
            "steady", "transient", "sweep", "branches", "onset", "convergence", "cycle", "regimes"
        ],
        Word,
    ] = setting("steady", "see [Studies](studies.md)")
    each: Annotated[Literal["steady", "transient"], Word] = setting(
        "steady", "the study run at each point; `transient` by default with `end_time`"
    )
    end_time: Positive | None = setting(None, "without it, run until the regime is clear")
    average_from: NonNegative | None = setting(None, "start of the window for means and extremes")
    coarse_start: bool = setting(
        True, "settle on a coarse mesh first; false by default with `time.snapshot_interval`"
    )
    cycles: Count = setting(2, "whole cycles over which a periodic state is measured")
    mean_tolerance: Positive = setting(
        0.01, "relative error of sampling wanted in an irregular state's Nu, u_rms and ⟨T⟩", lt=1
    )
    mesh_error: bool = setting(
        True, "whether to march again on a coarser mesh, where nothing else gives the mesh's error"
    )
    parameters: dict[str, Any] = setting(
        {}, "dotted key = a list of values, or `{ from, to, step }`, or `{ from, to, count }`"
    )
    start: Annotated[Literal["initial", "upward", "downward"], Word] = setting(
        "initial", "start points from `[initial]`, or from a neighbour along the last parameter"
    )
    parameter: str = setting("physics.rayleigh", "the dotted key that varies, as `domain.size.0`")
    range: tuple[Real, Real] | None = setting(None, "its two ends; onset starts at the first")
    second_parameter: str | None = setting(None, "the other axis of a diagram of regimes")
    second_range: tuple[Real, Real] | None = setting(None, "its two ends")
    state: Annotated[Literal["conductive", "settled", "initial"], Word] = setting(
        "conductive",
        "the steady state to follow: conduction, the one `[initial]` leads to (default for "
        "all but onset), or the one nearest `[initial]`",
    )
    cycle_from: Real | None = setting(None, "a value at which a march finds a cycle, to follow")
    cycle_step: Positive | None = setting(
        None, "the most by which one step along that branch changes the parameter"
    )
    switch: bool = setting(False, "whether to follow the branches that bifurcations shed")
    other_states: Whole = setting(
        0, "how many more steady states to look for, at the same settings", ge=0, le=20
    )
    sensitivities: bool = setting(
        False, "whether to give a steady state's derivatives with respect to its settings"
    )
    resolutions: tuple[Resolution, ...] | None = setting(
        None, "three or more meshes", min_length=3, max_length=100
    )


class Solver(Table):
    """How the equations are solved."""

    method: Annotated[
        Literal["coupled", "paper", "voronoi", "stream-function", "lattice-boltzmann"], Word
    ] = setting(
        "coupled",
        "`paper`: Stokes then energy in each step, as FEniCS in Tosi et al.; "
        "the last three are not finite elements",
    )
    linear: Annotated[Literal["auto", "mumps", "fieldsplit", "matrix-free"], Word] = setting(
        "auto", "`auto` chooses by task, size and memory"
    )
    ranks: Annotated[Literal["auto", "all"], Word] = setting(
        "auto", "whether a small problem may leave ranks idle"
    )
    max_iterations: Count = setting(50, "of one Newton solve")
    petsc_options: dict[str, bool | int | float | str] = setting(
        {}, "passed to the linear solver, with no leading dash"
    )


class Units(Table):
    """Scales, in SI or with a unit, which add dimensional results. Give the first six, or none."""

    depth: Positive | None = setting(None, "m")
    density: Positive | None = setting(None, "kg/m³")
    gravity: Positive | None = setting(None, "m/s²")
    temperature_drop: Positive | None = setting(None, "K")
    thermal_expansivity: Positive | None = setting(None, "1/K")
    thermal_diffusivity: Positive | None = setting(None, "m²/s")
    heat_capacity: Positive = setting(1250.0, "J/(kg K)")
    viscosity: Positive | None = setting(None, "η₀ in Pa s; it sets `physics.rayleigh`")
    yield_stress: Positive | None = setting(None, "Pa; it sets `viscosity.yield_stress`")
    internal_heating: NonNegative | None = setting(None, "W/kg; it sets `physics.internal_heating`")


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

    probes: dict[str, Probe] = setting({}, "name = `{ quantity, at }`")
    ratios: dict[str, Ratio] = setting(
        {}, "name = `{ between, time }`: two probes' difference then, over that at the end"
    )


class Settings(Table):
    """All the tables."""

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
    mesh: Mesh
    time: Time
    study: Study
    solver: Solver
    units: Units
    diagnostics: Diagnostics
    parameters: Parameters


TABLES: dict[str, type[Table]] = {
    name: kind for name, kind in Settings.__annotations__.items() if name != "description"
}
#: The tables that hold tables of one kind, under names of the user's choice.
NAMED: dict[str, type[Table]] = {"phases": Phase, "composition": Composition}
KEYS = tuple(f"{name}.{key}" for name, table in TABLES.items() for key in table.model_fields)
