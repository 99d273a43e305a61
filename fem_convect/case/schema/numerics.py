"""The settings of the mesh, the time steps and the solvers."""

from typing import Annotated, Literal

from fem_convect.case import relevance
from fem_convect.case.declarations import Table, setting
from fem_convect.case.relevance import absent, among
from fem_convect.case.schema.viscosity import ANY_BRITTLE
from fem_convect.case.values import (
    Auto,
    Count,
    NonNegative,
    Positive,
    Resolution,
    Whole,
    Word,
)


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
                "instantaneous",
                "sweep",
                "branches",
                "onset",
                "cycle",
                "regimes",
                "inversion",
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
        "what a run may change with `resolution` on `auto`, or on a mesh file; "
        "by default, those you do not give",
        when=(absent("mesh.resolution"),),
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
    pressure: Annotated[Literal["auto", "continuous", "discontinuous"], Word] = setting(
        "auto",
        "`auto` is [discontinuous](rock-types.md#pressure) for an instantaneous flow whose "
        "viscosity jumps only between cells",
        when=(relevance.among("physics.approximation", "boussinesq", "extended"),),
        is_tacit=True,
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
    checkpoint_interval: NonNegative = setting(
        60.0, "seconds of wall time between checkpoints", si_units=("s", "h")
    )
    wall_limit: Positive | None = setting(
        None,
        "seconds of wall time, within which a run saves its state and stops",
        si_units=("s", "h"),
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
    yield_tolerance: Positive | None = setting(
        None,
        "the relative error of velocity and stress at which a solve in [brittle rock](brittle.md) "
        "may stop early",
        le=0.1,
        when=(ANY_BRITTLE,),
    )
    petsc_options: dict[str, bool | int | float | str] = setting(
        {}, "passed to the linear solver, with no leading dash"
    )
