"""The output that a file asks for: the columns of `statistics`, snapshots and tracers."""

import math
from typing import Any, get_args

from fem_convect.case.aspect import heating
from fem_convect.case.aspect.algebra import rounded, written
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.equations import Equations
from fem_convect.case.aspect.sections import Section, nearest
from fem_convect.case.schema.diagnostics import Postprocessor

_KEY = "List of postprocessors"
_WRITTEN = get_args(Postprocessor)
#: The postprocessors whose output is in every result, or only on ASPECT's screen.
_ALWAYS = ("basic statistics", "global statistics", "depth average")
#: ASPECT's others, so that a plugin's can be told from them.
_OTHERS = """
    ODE statistics, Stokes residual, boundary densities, boundary strain rate residual statistics,
    boundary velocity residual statistics, command, composition velocity statistics,
    crystal preferred orientation, current surface, dynamic topography, entropy statistics, geoid,
    entropy viscosity statistics, finite element information, fluid velocity statistics, sea level,
    gravity calculation, heat flux map, load balance statistics, matrix statistics, point values,
    maximum depth of field, melt statistics, memory statistics, mobility statistics, all,
    particle count statistics, particle distribution score, particle distribution statistics,
    particle information, rotation statistics, spherical velocity statistics, timing statistics,
    core statistics, volume of fluid statistics"""
# The most snapshots, and those that a run takes where ASPECT would write at every step.
_MOST_FRAMES, _USUAL_FRAMES = 5000, 100
_MOST_TRACERS = 2000


def plugins(draft: Draft) -> list[str]:
    """Return the postprocessors that are not ASPECT's own. One that is nearly so is refused."""
    section = draft.root / "Postprocess"
    known = (*_WRITTEN, *_ALWAYS, *(each.strip() for each in _OTHERS.split(",")))
    found = [name for name in section.items(_KEY) if name not in known]
    for name in found:
        if hint := nearest(name, known, 0.87):
            raise section.error(_KEY, f'has "{name}", which is no postprocessor.{hint}')
    return found


def write_output(draft: Draft, equations: Equations, span: float) -> None:
    """Add the settings of the output of a run that lasts so long."""
    section = draft.root / "Postprocess"
    names = [*dict.fromkeys(section.items(_KEY))]
    if lost := [name for name in names if name not in (*_WRITTEN, *_ALWAYS)]:
        section.remark(f"These postprocessors add no columns and no files: {', '.join(lost)}.")
    if "visualization" in names:
        own = section / "Visualization"
        if interval := _interval(draft, own, "Time between graphical output", span):
            draft.settings["time.snapshot_interval"] = interval
    if "particles" in names and 0 < span < math.inf:
        _tracers(draft, equations, section / "Particles", span)
    table: dict[str, Any] = {"postprocessors": [name for name in names if name in _WRITTEN]}
    table |= {"years": draft.has_years, "start_time": draft.start_time} | _solvers(draft, equations)
    table |= _needs(draft, equations, " ".join(table["postprocessors"]))
    draft.settings["diagnostics.statistics"] = {k: v for k, v in table.items() if v or k == "years"}


def _solvers(draft: Draft, equations: Equations) -> dict[str, Any]:
    """Return the keys that say which counts of iterations ASPECT would have columns for."""
    scheme, unsolved = draft.root.text("Nonlinear solver scheme"), equations.fields.unsolved
    if is_still := scheme.startswith(("no ", "first", "Stokes only")):
        unsolved = ["temperature", *(each.name for each in equations.fields.all)]
    path = ("Solver parameters", "Stokes solver parameters")
    given = {k[-1]: v.value for k, v in draft.root.account.file.entries.items() if k[:-1] == path}
    is_direct = given.get("Use direct solver for Stokes system") == "true"
    if is_direct or given.get("Stokes solver type") == "direct solver" or "no Stokes" in scheme:
        unsolved = [*unsolved, "Stokes"]
    return {
        "iterated": is_still or "iterated" in scheme or "Newton" in scheme,
        "unsolved": unsolved,
    }


def _interval(draft: Draft, section: Section, key: str, span: float) -> str | None:
    interval = section.number(key, 1e8, 0)
    if not 0 < span < math.inf or interval > span:
        return None
    if interval * _MOST_FRAMES < span:
        section.remark(f"`{key}` is 1/{_USUAL_FRAMES} of the run, in place of every step.")
        interval = span / _USUAL_FRAMES
    return draft.duration(interval)


def _tracers(draft: Draft, equations: Equations, output: Section, span: float) -> None:
    """Add tracers for particles that only mark the rock. Those of compositions are our own."""
    if "particles" in equations.fields.section.items("Compositional field methods"):
        output.remark("The particles that carry compositions are not written out.")
        return
    present = draft.root / "Particles"
    homes = [
        output,
        *(present / "Generator" / n for n in ("Probability density function", "Random uniform")),
    ]
    counts = [each.number("Number of particles", 0, 0) for each in homes]
    draft.settings["tracers.count"] = count = (
        int(min(counts[2] or counts[1] or counts[0] or 1000, _MOST_TRACERS)) or 1
    )
    output.remark(f"The particles are {count} tracers, spread evenly, in tracers.csv.")
    draft.settings["tracers.interval"] = _interval(
        draft, output, "Time between data output", span
    ) or draft.duration(span)


def _needs(draft: Draft, equations: Equations, wanted: str) -> dict[str, Any]:
    """Return the keys that tell the columns of some postprocessors what ASPECT would measure."""
    fields, rock, found = equations.fields, equations.rock, dict[str, Any]()
    if "flux" in wanted or "velocity boundary" in wanted:
        found["boundaries"] = draft.geometry.walls
    stresses = [f"stress_{axes}_si" for axes in fields.stresses]
    own = iter(stresses * len(fields.all))  # those of the step before stand after the present ones
    found["fields"] = {e.name: next(own) if e.kind == "stress" else e.ours for e in fields.all}
    has_advection = "heat flux" in wanted and bool(equations.boundaries.passable)
    if has_advection or any(word in wanted for word in ("mass flux", "material", "heating")):
        found["density"] = written(rock.density)
        if equations.heat_density != rock.density:
            found["heat_density"] = written(equations.heat_density)
    if has_advection:
        found["heat_capacity"] = written(rock.heat_capacity)
    if "heating" in wanted:
        found["heating"] = {
            n: written(v) for n, v in equations.sources.items() if n != heating.LATENT
        }
    if "temperature" in wanted:
        found["temperature_drop"] = rounded(equations.temperatures.declared_drop)
    level = draft.root.text("Pressure normalization", "surface")
    if "pressure" in wanted and level != "no":
        found["pressure_mean"] = (
            ["top", draft.root.number("Surface pressure", 0)]
            if level == "surface"
            else ["volume", 0]
        )
    return found
