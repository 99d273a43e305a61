"""How a model is run: its mesh, its solver's scheme, and its end."""

import math
from typing import NamedTuple

from fem_convect.case.aspect.algebra import rounded, with_unit
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.equations import Equations

# By dimension: the fewest cells across the depth, and the most cells for which a mesh is made finer
# than ASPECT's uniform one.
_FEWEST, _AFFORDABLE = {2: 16, 3: 6}, {2: 17_000, 3: 4_200}
_STOKES = ("single", "iterated", "iterated defect correction", "iterated Newton")
_SCHEMES = (
    *(f"{count} Advection, {each} Stokes" for count in ("single", "no") for each in _STOKES),
    *(f"iterated Advection and {each}Stokes" for each in ("", "defect correction ", "Newton ")),
    *("no Advection, single Stokes first timestep only", "first timestep only, single Stokes"),
    *(f"{count} Advection, no Stokes" for count in ("no", "single", "iterated")),
    *("IMPES", "iterated IMPES", "iterated Stokes", "Newton Stokes", "Stokes only"),
)
_STEADY = tuple(f"steady state {each}" for each in ("velocity", "temperature", "heat flux"))
# An end time beyond this is ASPECT's way to say that there is none.
_NEVER = 1e100


class End(NamedTuple):
    """The length of a run in the file's unit, and the most steps that ASPECT would make."""

    span: float
    steps: int | None


def read_end(draft: Draft) -> End:
    """Return when a run ends."""
    root, section, key = draft.root, draft.root / "Termination criteria", "Termination criteria"
    span = max(root.number("End time", math.inf) - draft.start_time, 0)
    names, known = (
        section.items(key, "end time"),
        ("end time", "end step", "wall time", "user request"),
    )
    names = [name for name in names if section.is_among(key, name, (*known, *_STEADY), "criterion")]
    steps, hours = section.whole("End step", 100), section.positive("Wall time", 24)
    if "wall time" in names:
        draft.settings["time.wall_limit"] = with_unit(hours, "h")
    if set(names) & {*_STEADY, "user request"} and span:
        until = "its end time" if span < _NEVER else "its regime is clear"
        section.remark(f"The run goes on until {until}, whatever the other termination criteria.")
    if "end step" in names and not steps:
        span = 0
    return End(span if span < _NEVER else math.inf, steps if "end step" in names else None)


def check_scheme(draft: Draft, end: End, equations: Equations) -> None:
    """Refuse a scheme that leaves out an equation."""
    root, key = draft.root, "Nonlinear solver scheme"
    scheme = root.text(key, _SCHEMES[0])
    is_still = scheme.startswith(("no ", "first", "Stokes only"))
    root.numerical(key)
    if root.is_among(key, scheme, _SCHEMES, "scheme") and end.span and is_still:
        root.lack(key, "a run in time that holds temperature and compositions still.")
    if scheme.endswith("no Stokes") and equations.feels_pressure:
        root.lack(key, "rock that feels the pressure, in a flow that is not solved for.")
    if equations.rheology.is_nonlinear:
        root.remark("Every nonlinear solve is converged, however few iterations the file allows.")


def write_mesh(draft: Draft, end: End, equations: Equations) -> None:
    """Choose ASPECT's uniform mesh, with as many of its adaptive levels as can be afforded."""
    geometry, (uniform, adaptive) = draft.geometry, draft.refinements
    dimension, (low, high) = geometry.dimension, geometry.ranges[-1]
    *widths, height = geometry.cell_sizes((low + high) / 2)
    across = geometry.cells[-1] * 2**uniform
    # Cells that are far from square are so only because the file left its repetitions at 1.
    aspect = min(max(min(widths) / height, 0.25), 8.0)
    breadth = math.prod(
        n * w / (aspect * geometry.depth) for n, w in zip(geometry.cells, widths, strict=False)
    )
    wanted = max(across * 2**adaptive, _FEWEST[dimension])
    while across < wanted and breadth * (2 * across) ** dimension <= _AFFORDABLE[dimension]:
        across *= 2
    draft.settings["mesh.resolution"] = int(max(across, 2))
    if not math.isclose(
        aspect, 2 if geometry.settings.get("domain.shape") == "shell" else 1, rel_tol=0.15
    ):
        draft.settings["mesh.cell_aspect"] = float(f"{aspect:.4g}")
    held = equations.temperatures.held.keys()
    has_layers = end.span and {"top", "bottom"} <= held and not equations.is_isothermal
    if not has_layers or equations.fields.all:
        draft.settings["mesh.grading"] = 0
    if adaptive:
        draft.root.remark(f"The mesh does not adapt, and has {int(across)} cells across the depth.")


def write_end(draft: Draft, end: End, diffusivity: float) -> float:
    """Add the kind of study and its end, and return the longest that it can run."""
    settings, span = draft.settings, end.span
    settings["study.kind"] = "transient" if span else "instantaneous"
    if end.steps and span:
        span, way = _after_steps(draft, end, diffusivity)
        settings["study.end_travel"] = with_unit(way, "m")
        draft.root.remark(
            "`End step` is the time and the distance that ASPECT's steps would cover."
        )
    if 0 < span < math.inf:
        settings["study.end_time"] = draft.duration(span)
    return span


def _after_steps(draft: Draft, end: End, diffusivity: float) -> tuple[float, float]:
    """Return the most time that ASPECT's steps can take, and how far they move the fastest rock."""
    assert end.steps
    root, geometry = draft.root, draft.geometry
    courant, section = root.positive("CFL number", 1), root / "Time stepping"
    size = min(geometry.cell_sizes(geometry.ranges[-1][0])) / 2 ** sum(draft.refinements)
    longest = root.positive("Maximum time step", math.inf)
    if (
        root.flag("Use conduction timestep")
        or "conduction time step" in section.items("List of model names")
    ) and diffusivity:
        longest = min(longest, courant * size**2 / diffusivity / draft.year)
    step, span = min(root.positive("Maximum first time step", math.inf), longest), 0.0
    growth = 1 + root.number("Maximum relative increase in time step", 91, 0) / 100
    for made in range(min(end.steps, 10_000)):
        span, step = span + step, min(step * growth, longest)
        if step == longest or made == 9_999:
            span += step * (end.steps - made - 1) if end.steps > made + 1 else 0
            break
    # With no other bound, the run ends at the latest when heat has long since crossed the layer.
    lasting = 10 * geometry.depth**2 / (diffusivity or 1e-6) / draft.year
    span = min(span, end.span)
    degree = (root / "Discretization").whole("Temperature polynomial degree", 2, 1)
    return rounded(span if span < _NEVER else lasting), end.steps * courant * size / degree
