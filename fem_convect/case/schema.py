"""Every setting of a case: its type, range, default and meaning, and all else that it declares.

`declarations.Declaration` explains the keywords of `setting`, such as `quantity` and `when`.
"""

import functools
import math
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import ConfigDict, Field

from fem_convect.case import relevance
from fem_convect.case.boundary_types import Floor, SideSlip, Slip, Thermal
from fem_convect.case.declarations import REQUIRED, Declaration, Table, declaration_of, setting
from fem_convect.case.formula import LEVEL, PLACE, PLACE_AND_TIME
from fem_convect.case.relevance import absent, among, given
from fem_convect.case.values import (
    INSULATING,
    MAX_FORMULA,
    Amount,
    Auto,
    Count,
    Names,
    NonNegative,
    Number,
    Positive,
    Positives,
    Property,
    Real,
    Resolution,
    Text,
    Whole,
    Word,
)

FORMAT_VERSION = 1
#: The variables of every formula for the viscosity law.
OF_LAW = ("temperature", "T", "strain_rate", *PLACE)


def _law_variables(settings: "Settings") -> tuple[str, ...]:
    return (*OF_LAW, *settings.viscosity.parameters, *settings.composition.named)


class Domain(Table):
    """The shape of the layer. Lengths are divided by its depth, on which Ra is based."""

    shape: Annotated[Literal["box", "annulus", "shell", "file"], Word] = setting(
        "box", "`file` reads your own mesh"
    )
    size: tuple[Positive, ...] = setting(
        (1.0, 1.0),
        "two or three lengths; the last is the depth",
        min_length=2,
        max_length=3,
        quantity="length",
        when=(relevance.BOX,),
        is_continuable=True,
    )
    radius_ratio: Positive = setting(
        0.55, "inner radius over outer radius", lt=1, when=(relevance.ROUND,), is_continuable=True
    )
    wedge: Positive = setting(
        360.0,
        "degrees between two mirror planes; a shell takes 90, 180 or 360",
        le=360,
        when=(relevance.ROUND, absent("domain.symmetry")),
    )
    hemisphere: bool = setting(
        False,
        "whether the equator is a mirror plane too",
        when=(among("domain.shape", "shell"), absent("domain.symmetry")),
    )
    symmetry: Annotated[Literal["tetrahedral"] | None, Word] = setting(
        None,
        "the 24th of a shell that holds the pattern `[3, 2]`, in place of `wedge`",
        when=(among("domain.shape", "shell"),),
    )
    file: str | None = setting(
        None, "a Gmsh or XDMF mesh, relative to the case file", when=(relevance.FILE,)
    )
    gravity: Annotated[Literal["vertical", "radial"], Word] = setting(
        "vertical", "down the last axis, or toward the origin", when=(relevance.FILE,)
    )
    top: Names = setting(("top",), "names or numbers of the top's groups", when=(relevance.FILE,))
    bottom: Names = setting(
        ("bottom",), "names or numbers of the bottom's groups", when=(relevance.FILE,)
    )

    @property
    def is_wedge(self) -> bool:
        """Whether it is a part of a round domain, between mirror planes."""
        return self.wedge < 360 or self.hemisphere or self.symmetry is not None


class Parameters(Table):
    """[Named numbers](case-files.md#parameters) for any formula, which studies can vary."""

    is_continuable = True
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Real] = Field(init=False)

    @property
    def named(self) -> dict[str, float]:
        """The value of each parameter, in the order given."""
        return self.__pydantic_extra__


class Physics(Table):
    """The dimensionless numbers."""

    is_continuable = True
    rayleigh: NonNegative = setting(
        1e4, "Rayleigh number, where the viscosity is 1", when=(absent("units.viscosity"),)
    )
    prandtl: Annotated[float, Field(gt=0), Number] = setting(
        math.inf, "Prandtl number; a finite one adds inertia"
    )
    internal_heating: NonNegative = setting(
        0.0,
        "heat production, in units of k ΔT / D²",
        quantity="heating",
        when=(absent("units.internal_heating"),),
    )
    half_life: Positives | None = setting(
        None, "of all the heating, or a list of them", quantity="time"
    )
    heating_shares: tuple[Positive, ...] | None = setting(
        None,
        "the proportions in which those give the heating at time 0",
        when=(given("physics.half_life"),),
    )
    approximation: Annotated[
        Literal["boussinesq", "extended", "truncated-anelastic", "anelastic"], Word
    ] = setting("boussinesq", "see [Physics](physics.md#compressibility)", is_tacit=True)
    dissipation_number: NonNegative | None = setting(
        None,
        "Di = α g D / c_p, which `[units]` gives unless you do",
        le=10,
        when=(relevance.ADIABATIC,),
    )
    surface_temperature: NonNegative | None = setting(
        None,
        "the absolute temperature at T = 0, over ΔT; 0.091 by default, without `[units]`",
        quantity="surface",
        when=(relevance.ABSOLUTE,),
    )
    rayleigh_length: Annotated[Literal["depth", "width"], Word] = setting(
        "depth",
        "`width`, along x, is the custom for a cavity that is heated from the side",
        when=(relevance.BOX, absent("units.depth")),
        is_tacit=True,
    )
    local_density: tuple[str, ...] | None = setting(
        None,
        "the keys that [rest on ρ̄](units.md#anelastic-models), as W/m³ does; units fill it in",
        when=(relevance.COMPRESSIBLE,),
    )
    self_gravitation: bool | None = setting(
        None, "in the [geoid and topographies](geoid.md); true by default in a shell with `[units]`"
    )
    core_density: Positive | None = setting(
        None,
        "below the bottom, over that in Ra; by default twice the mantle's there",
        quantity="density",
    )
    ocean_density: NonNegative | None = setting(
        None, "above the top, over that in Ra; 0 by default", quantity="density"
    )


class Viscosity(Table):
    """The viscosity law."""

    is_continuable = True
    law: Annotated[
        Literal[
            "constant", "exponential", "viscoplastic", "arrhenius", "composite", "formula", "custom"
        ],
        Word,
    ] = setting("constant", "`custom` is a Python function given to `Case.with_viscosity`")
    temperature_contrast: Positive = setting(
        1.0, "viscosity at T = 0 over that at T = 1", when=(relevance.CREEP,)
    )
    depth_contrast: Positive = setting(
        1.0, "viscosity at the bottom over that at the top", when=(relevance.CREEP,)
    )
    reference_temperature: Real = setting(
        0.0,
        "where the linear viscosity is 1, at the top; 1 by default in the composite law",
        quantity="temperature",
        when=(among("viscosity.law", "exponential", "viscoplastic", "arrhenius", "composite"),),
    )
    temperature_offset: Positive | None = setting(
        None,
        "absolute surface temperature over ΔT; without it, that of Busse et al.",
        quantity="surface",
        when=(among("viscosity.law", "arrhenius"),),
    )
    yield_stress: Positive | None = setting(
        None,
        "σ_Y, in units of η₀ κ / D²; 1 by default in the viscoplastic law",
        quantity="stress",
        when=(relevance.PLASTIC, absent("units.yield_stress")),
    )
    plastic_floor: NonNegative = setting(
        1e-3,
        "η*, the plastic viscosity at high strain rate",
        quantity="viscosity",
        when=(among("viscosity.law", "viscoplastic"),),
    )
    activation_energy: NonNegative = setting(
        0.0, "of diffusion creep, E / (R ΔT)", quantity="energy", when=(relevance.COMPOSITE,)
    )
    activation_volume: NonNegative = setting(
        0.0, "of diffusion creep, V ρ g D / (R ΔT)", quantity="volume", when=(relevance.COMPOSITE,)
    )
    reference_depth: NonNegative = setting(
        0.0,
        "goes with `reference_temperature`",
        le=1,
        quantity="length",
        when=(relevance.COMPOSITE,),
    )
    diffusion_viscosity: Positive = setting(
        1.0,
        "that of diffusion creep at the reference",
        quantity="viscosity",
        when=(relevance.COMPOSITE,),
    )
    transition_stress: Positive | None = setting(
        None,
        "the stress at which dislocation creep has a viscosity of 1, at the reference",
        quantity="stress",
        when=(relevance.COMPOSITE,),
    )
    stress_exponent: Positive = setting(
        3.5,
        "n, of dislocation creep",
        ge=1,
        le=20,
        when=(relevance.COMPOSITE, relevance.DISLOCATION),
    )
    dislocation_energy: NonNegative | None = setting(
        None,
        "`activation_energy` by default",
        quantity="energy",
        when=(relevance.COMPOSITE, relevance.DISLOCATION),
    )
    dislocation_volume: NonNegative | None = setting(
        None,
        "`activation_volume` by default",
        quantity="volume",
        when=(relevance.COMPOSITE, relevance.DISLOCATION),
    )
    yield_gradient: NonNegative = setting(
        0.0,
        "the rise of the yield stress across the layer",
        quantity="gradient",
        when=(relevance.COMPOSITE, relevance.YIELDS),
    )
    min_viscosity: NonNegative = setting(
        0.0, "a smooth bound", quantity="viscosity", when=(relevance.COMPOSITE,)
    )
    max_viscosity: Positive = setting(
        1e6, "a smooth bound", quantity="viscosity", when=(relevance.COMPOSITE,)
    )
    formula: Amount | None = setting(
        None,
        "of `temperature` or `T`, `strain_rate` and the place; it sets `law`",
        quantity="viscosity",
        variables=_law_variables,
        when=(among("viscosity.law", "formula"),),
    )
    parameters: dict[str, Real] = setting(
        {},
        "named numbers of the formula or the custom law",
        when=(among("viscosity.law", "formula", "custom"),),
    )


class Boundaries(Table):
    """Boundary conditions of the flow. Any boundary may also be driven: `{ velocity = [...] }`.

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
        None, "the boundary x = 0, if it differs from `sides`", when=(relevance.BOX,)
    )
    right: SideSlip | None = setting(None, "the boundary opposite `left`", when=(relevance.BOX,))
    front: SideSlip | None = setting(
        None, "the boundary y = 0 of a 3-D box", when=(relevance.BOX, relevance.DEEP)
    )
    back: SideSlip | None = setting(
        None, "the boundary opposite `front`", when=(relevance.BOX, relevance.DEEP)
    )


class Heat(Table):
    """Boundary conditions of heat: a temperature, `{ flux = ... }` inward, or `"insulating"`.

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
        when=(relevance.BOX,),
    )
    right: Thermal | None = setting(
        None, "likewise", quantity="temperature", variables=PLACE_AND_TIME, when=(relevance.BOX,)
    )
    front: Thermal | None = setting(
        None,
        "likewise",
        quantity="temperature",
        variables=PLACE_AND_TIME,
        when=(relevance.BOX, relevance.DEEP),
    )
    back: Thermal | None = setting(
        None,
        "likewise",
        quantity="temperature",
        variables=PLACE_AND_TIME,
        when=(relevance.BOX, relevance.DEEP),
    )


class Material(Table):
    """Properties that vary. Each is a number, a formula or a [table](tables.md)."""

    is_continuable = True
    viscosity: Property | None = setting(
        None,
        "a factor on the law's creep",
        quantity="viscosity",
        variables=PLACE,
        is_positive=True,
        plausible=1e10,
    )
    expansivity: Property | None = setting(
        None,
        "over that in Ra; by depth alone",
        quantity="expansivity",
        variables=LEVEL,
        plausible=1e3,
    )
    conductivity: Property | None = setting(
        None,
        "over that in Ra",
        quantity="conductivity",
        variables=PLACE,
        is_positive=True,
        plausible=1e6,
    )
    heating: Property | None = setting(
        None,
        "added to `physics.internal_heating`",
        quantity="heating",
        variables=PLACE_AND_TIME,
        plausible=1e6,
    )
    density: Property | None = setting(
        None,
        "by depth alone; exp(Di depth) by default",
        quantity="density",
        variables=LEVEL,
        is_positive=True,
        plausible=100,
        when=(relevance.COMPRESSIBLE,),
    )


class Phase(Table):
    """A change of phase, under a name of your choice. See [Physics](physics.md#phase-changes)."""

    depth: NonNegative = setting(
        REQUIRED, "where it is at its `temperature`", le=1, quantity="length"
    )
    temperature: Real = setting(0.5, "see `depth`", quantity="temperature")
    clapeyron: Real = setting(
        0.0, "how far it sinks for each unit of temperature", ge=-100, le=100, quantity="slope"
    )
    buoyancy: Real = setting(0.0, "the deep phase's extra density, over ρ α ΔT", quantity="jump")
    width: Positive = setting(0.05, "of its tanh", le=1, quantity="length")
    viscosity_contrast: Positive | None = setting(None, "the deep phase's creep over the other's")


class Phases(Table):
    """Each `Phase`, by its name."""

    is_continuable = True
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Phase] = Field(init=False)

    @property
    def named(self) -> dict[str, Phase]:
        """The changes of phase, in the order given."""
        return self.__pydantic_extra__


class Composition(Table):
    """A field C that the rock carries, named as you like. See [Composition](composition.md)."""

    initial: Amount = setting(
        REQUIRED,
        "a formula of place; a comparison gives a sharp interface",
        quantity="fraction",
        variables=PLACE,
    )
    rayleigh: Real | None = setting(None, "Rb, its weight at C = 1: positive sinks, negative rises")
    buoyancy: Real | None = setting(
        None, "the same as Rb/Ra: its extra density, over ρ α ΔT", quantity="jump"
    )
    viscosity_contrast: Positive | None = setting(None, "creep at C = 1, over that at C = 0")
    yield_contrast: Positive | None = setting(None, "the same for the yield stress")
    heating: Real | None = setting(
        None, "added to `physics.internal_heating` at C = 1", quantity="heating"
    )
    diffusivity: NonNegative = setting(
        0.0, "over that of heat; with none, particles carry it", quantity="diffusivity"
    )
    top: Real | None = setting(
        None, "with a diffusivity, the value that the top holds", quantity="fraction"
    )
    bottom: Real | None = setting(None, "likewise", quantity="fraction")
    entrainment_height: NonNegative | None = setting(
        None,
        "the part of it above this height is reported",
        le=1,
        quantity="length",
        is_continuable=False,
    )


class Compositions(Table):
    """Each `Composition`, by its name."""

    is_continuable = True
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Composition] = Field(init=False)

    @property
    def named(self) -> dict[str, Composition]:
        """The compositions, in the order given."""
        return self.__pydantic_extra__

    @property
    def carried(self) -> dict[str, Composition]:
        """The compositions that do not diffuse, and that particles carry."""
        return {name: each for name, each in self.named.items() if not each.diffusivity}


class Initial(Table):
    """The initial condition: a background, plus a perturbation that is 0 on the top and bottom."""

    start: str | None = setting(
        None,
        "background: the result of another case (a name or file), or a result folder",
        when=(absent("initial.temperature"), absent("initial.interior_temperature")),
    )
    temperature: Annotated[str | None, Text] = setting(
        None,
        "background: a formula",
        max_length=MAX_FORMULA,
        quantity="temperature",
        variables=(*PLACE, "conductive"),
        when=(absent("initial.start"), absent("initial.interior_temperature")),
    )
    interior_temperature: Real | None = setting(
        None,
        "background: an isothermal interior between two boundary layers",
        quantity="temperature",
        when=(absent("initial.start"), absent("initial.temperature")),
    )
    boundary_layer: Positive = setting(
        0.1,
        "thickness of those layers",
        le=0.5,
        quantity="length",
        when=(given("initial.interior_temperature"),),
    )
    amplitude: Real = setting(
        0.01,
        "of the perturbation; 0 by default with `start` or `temperature`",
        quantity="perturbation",
    )
    modes: tuple[tuple[Whole, ...], ...] = setting(
        ((1,),),
        "summed: half waves `[m]` or `[m, n]` across a box, `[m]` for cos mθ in an annulus "
        "(default 4), harmonics `[l, m]` in a shell (default `[3, 2]`); even across periodic sides",
        min_length=1,
        max_length=1000,
    )
    weights: tuple[Real, ...] | None = setting(None, "one factor for each mode")
    noise: NonNegative = setting(
        0.0, "rms of a smooth random perturbation, at mid-depth", quantity="perturbation"
    )
    seed: Whole = setting(0, "of that noise", ge=0, lt=2**63)


class Mesh(Table):
    """The discretisation in space."""

    resolution: Annotated[Resolution | None, Auto] = setting(
        None,
        "cells across the depth; `auto` suits the flow, and meets `tolerance` when it is steady",
        when=(
            relevance.BUILT,
            among(
                "study.kind",
                "steady",
                "transient",
                "sweep",
                "branches",
                "onset",
                "cycle",
                "regimes",
            ),
        ),
    )
    coarsest: Annotated[Resolution | None, Auto] = setting(
        None,
        "cells across the depth in the first time integration; `auto` takes 24 nodes, or 10 in 3-D",
        when=(relevance.BUILT,),
    )
    degree: Whole = setting(
        2, "of velocity and temperature, 2 to 4; pressure is one lower", ge=2, le=4
    )
    cell: Annotated[Literal["quadrilateral", "triangle", "hexahedron", "tetrahedron"], Word] = (
        setting("quadrilateral", "`hexahedron` by default in 3-D", when=(relevance.BUILT,))
    )
    grading: NonNegative = setting(
        0.6,
        "cells at a boundary are 1 − grading of the mean size",
        le=0.95,
        when=(relevance.BUILT,),
    )
    adapt: tuple[Annotated[Literal["grading", "degree"], Word], ...] = setting(
        ("grading", "degree"),
        "what a run may change with `resolution` on `auto`; by default, those you do not give",
        when=(relevance.BUILT, absent("mesh.resolution")),
    )
    cell_aspect: Positive = setting(
        1.0, "mean width over height of a cell; 2 by default in a shell", when=(relevance.BUILT,)
    )
    tolerance: Positive = setting(
        1e-4,
        "relative error wanted in Nu, u_rms and ⟨T⟩; 2e-3 by default in 3-D and for regimes",
        lt=1,
    )
    stabilisation: Annotated[Literal["auto", "supg", "none"], Word] = setting(
        "auto", "`auto` turns on SUPG and a filter once temperature overshoots"
    )
    particles: Whole = setting(
        2, "between two nodes, along each axis", ge=1, le=16, when=(relevance.PARTICLES,)
    )
    points: Annotated[Literal["regular", "irregular", "spiral"], Word] = setting(
        "regular",
        "of the Voronoi method; in a shell, `regular` is the icosahedral grid",
        when=(among("solver.method", "voronoi"),),
    )


class Time(Table):
    """The discretisation in time, and what is saved along the way."""

    tolerance: Positive = setting(
        1e-6, "rms error of one step", ge=1e-10, le=0.1, when=(absent("time.step"),)
    )
    loosen: bool = setting(
        True,
        "whether `tolerance` may rise where the mesh's error or chaos would swamp it; "
        "false by default if you give one",
        when=(absent("time.step"),),
    )
    scheme: Annotated[Literal["auto", "split", "coupled"], Word] = setting(
        "auto",
        "`split` steps take heat and flow in turn; `auto` takes whichever is cheaper",
        when=(among("solver.method", "coupled"),),
    )
    step: Positive | None = setting(
        None, "a fixed step, in place of error control", quantity="time"
    )
    courant: Positive | None = setting(
        None, "largest Courant number of a step, by node spacing", when=(absent("time.step"),)
    )
    order: Whole = setting(5, "highest order of BDF; fixed steps take 1 or 2 (default)", ge=1, le=5)
    max_steps: Count = setting(
        50_000,
        "steps on one mesh, after which an open-ended run gives up; "
        "an irregular one may take 20 times as many",
    )
    snapshot_interval: Positive | None = setting(
        None, "model time between snapshots", quantity="time"
    )
    checkpoint_interval: NonNegative = setting(60.0, "seconds of wall time between checkpoints")
    wall_limit: Positive | None = setting(
        None, "seconds of wall time, within which a run saves its state and stops"
    )


class Study(Table):
    """The question that a run answers."""

    kind: Annotated[
        Literal[
            "steady", "transient", "sweep", "branches", "onset", "convergence", "cycle", "regimes"
        ],
        Word,
    ] = setting("steady", "see [Studies](studies.md)")
    each: Annotated[Literal["steady", "transient"], Word] = setting(
        "steady",
        "the study run at each point; `transient` by default with `end_time`",
        when=(among("study.kind", "sweep", "convergence"),),
    )
    end_time: Positive | None = setting(
        None,
        "without it, run until the regime is clear",
        quantity="time",
        when=(relevance.TRANSIENT,),
    )
    average_from: NonNegative | None = setting(
        None,
        "start of the window for means and extremes",
        quantity="time",
        when=(relevance.TRANSIENT, given("study.end_time")),
    )
    coarse_start: bool = setting(
        True,
        "settle on a coarse mesh first; false by default with `time.snapshot_interval`",
        when=(absent("study.end_time"),),
    )
    cycles: Count = setting(2, "whole cycles over which a periodic state is measured")
    mean_tolerance: Positive = setting(
        0.01, "relative error of sampling wanted in an irregular state's Nu, u_rms and ⟨T⟩", lt=1
    )
    mesh_error: bool = setting(
        True, "whether to run again on a coarser mesh, where nothing else gives the mesh's error"
    )
    parameters: dict[str, Any] = setting(
        {},
        "dotted key = a list of values, or `{ from, to, step }`, or `{ from, to, count }`",
        when=(among("study.kind", "sweep"),),
    )
    start: Annotated[Literal["initial", "upward", "downward"], Word] = setting(
        "initial",
        "start points from `[initial]`, or from a neighbour along the last parameter",
        when=(among("study.kind", "sweep"),),
    )
    parameter: str = setting(
        "physics.rayleigh",
        "the dotted key that varies, as `domain.size.0`",
        when=(relevance.FOLLOWED, relevance.ALONG_A_RANGE),
    )
    range: tuple[Real, Real] | None = setting(
        None, "its two ends; onset starts at the first", when=(relevance.FOLLOWED,)
    )
    second_parameter: str | None = setting(
        None, "the other axis of a diagram of regimes", when=(among("study.kind", "regimes"),)
    )
    second_range: tuple[Real, Real] | None = setting(
        None, "its two ends", when=(among("study.kind", "regimes"),)
    )
    state: Annotated[Literal["conductive", "settled", "initial"], Word] = setting(
        "conductive",
        "the steady state to follow: conduction, the one `[initial]` leads to (default for "
        "all but onset), or the one nearest `[initial]`",
        when=(relevance.FOLLOWED, relevance.ALONG_A_RANGE),
    )
    cycle_from: Real | None = setting(
        None,
        "a value at which time integration finds a cycle, to follow",
        when=(among("study.kind", "branches"),),
    )
    cycle_step: Positive | None = setting(
        None,
        "the most by which one step along that branch changes the parameter",
        when=(among("study.kind", "branches"), given("study.cycle_from")),
    )
    switch: bool = setting(
        False,
        "whether to follow the branches that bifurcations shed",
        when=(among("study.kind", "branches"),),
        is_tacit=True,
    )
    other_states: Whole = setting(
        0,
        "how many more steady states to look for, at the same settings",
        ge=0,
        le=20,
        when=(among("study.kind", "steady", "transient"), absent("study.end_time")),
        is_tacit=True,
    )
    sensitivities: bool = setting(
        False,
        "whether to give a steady state's derivatives with respect to its settings",
        when=(among("study.kind", "steady", "transient", "sweep"), absent("study.end_time")),
        is_tacit=True,
    )
    resolutions: tuple[Resolution, ...] | None = setting(
        None,
        "three or more meshes",
        min_length=3,
        max_length=100,
        when=(among("study.kind", "convergence"),),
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
    """[Scales](units.md) in SI, which add dimensional results. Give the first six, or none."""

    is_continuable = True
    depth: Positive | None = setting(None, "m", si_units=("m", "km"))
    density: Positive | None = setting(None, "kg/m³", si_units=("kg/m3", "g/cm3"))
    gravity: Positive | None = setting(None, "m/s²", si_units=("m/s2",))
    temperature_drop: Positive | None = setting(None, "K", si_units=("K",))
    thermal_expansivity: Positive | None = setting(None, "1/K", si_units=("1/K",))
    thermal_diffusivity: Positive | None = setting(None, "m²/s", si_units=("m2/s",))
    heat_capacity: Positive = setting(
        1250.0, "J/(kg K)", si_units=("J/kg/K",), when=(given("units.depth"),)
    )
    viscosity: Positive | None = setting(
        None, "η₀ in Pa s; it sets `physics.rayleigh`", si_units=("Pa s",)
    )
    yield_stress: Positive | None = setting(
        None,
        "Pa; it sets `viscosity.yield_stress`",
        si_units=("Pa", "MPa"),
        when=(relevance.PLASTIC,),
    )
    internal_heating: NonNegative | None = setting(
        None,
        "W/kg; it sets `physics.internal_heating`",
        si_units=("W/kg", "pW/kg", "W/m3", "μW/m3"),
    )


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
    ] = setting(REQUIRED, "see [Result files](results.md#probes)")
    at: tuple[Annotated[NonNegative, Field(le=1)], ...] = setting(REQUIRED, "where")

    def coordinates(self, dimension: int) -> int:
        """Return the number of coordinates that `at` must hold."""
        on_surface = dict.fromkeys(("heat-flux", "topography", "geoid"), dimension - 1)
        return {"mean-temperature": 1, "gradient-integral": 2, **on_surface}.get(
            self.quantity, dimension
        )


class Ratio(Table):
    """The difference of two probes at one time, over their difference at the end."""

    between: tuple[str, str] = setting(REQUIRED, "the names of two probes")
    time: NonNegative = setting(REQUIRED, "when", quantity="time")


class Diagnostics(Table):
    """Measurements beyond the standard ones."""

    probes: dict[str, Probe] = setting({}, "name = `{ quantity, at }`", when=(relevance.BOX,))
    ratios: dict[str, Ratio] = setting(
        {},
        "name = `{ between, time }`: two probes' difference then, over that at the end",
        when=(relevance.BOX, given("study.end_time")),
    )


class Terms(Table):
    """[Your own terms](own-physics.md), with the variables that each reads. Python sets them."""

    heating: dict[str, tuple[str, ...]] = setting({}, "those of `Case.with_heating`")
    force: dict[str, tuple[str, ...]] = setting({}, "those of `Case.with_force`")
    diagnostic: dict[str, tuple[str, ...]] = setting({}, "those of `Case.with_diagnostic`")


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
    mesh: Mesh
    time: Time
    study: Study
    solver: Solver
    units: Units
    diagnostics: Diagnostics
    parameters: Parameters
    terms: Terms


TABLES: dict[str, type[Table]] = {
    name: kind for name, kind in Settings.__annotations__.items() if name != "description"
}
#: The tables that hold tables of one kind, under names of the user's choice.
NAMED: dict[str, type[Table]] = {"phases": Phase, "composition": Composition}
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
