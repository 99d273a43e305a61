"""Whether the cycles of a Hopf point are born where its mode grows, or where it dies."""

from fem_convect.continuation.cycles.hopf_mode import Swing
from fem_convect.continuation.steady.bifurcations import Bifurcation
from fem_convect.continuation.steady.branch import Stretch, Tracer
from fem_convect.continuation.steady.crossings import Crossing, is_same_frequency
from fem_convect.errors import SolveError
from fem_convect.mesh.geometry import Discretisation
from fem_convect.model.model import Model
from fem_convect.runs.stages import noted
from fem_convect.solvers.continuation import Branch

# The most on which it is judged, from the coarsest up.
_MESHES = 3


def swing_at(branch: Branch, hopf: Crossing) -> tuple[Crossing, Swing]:
    """A Hopf point on the branch's own level, and its mode."""
    model, (found, spectrum) = branch.model, hopf.located(branch)
    if not (found.frequency and is_same_frequency(found.frequency, hopf.frequency)):
        raise SolveError(f"on {model.level} no mode swings at the Hopf point's frequency")
    value = complex(spectrum.values[found.index].real, found.frequency)
    w = model.layout.vector(found.state)
    if (swing := Swing(branch.system, w, value, spectrum.modes[found.index])).is_repeated():
        raise SolveError(
            "a symmetry gives its mode a twin, so that standing and travelling waves are born "
            "together. Mirror walls half a wavelength apart keep the standing one alone"
        )
    return found, swing


def criticality(tracer: Tracer, stretch: Stretch, hopf: Bifurcation) -> str | None:
    """Supercritical or subcritical, where two meshes in a row agree. Otherwise it warns."""
    mesh_sequence, found, why = tracer.mesh_sequence, list[float](), "there is no second mesh"
    levels = mesh_sequence.marching()[:_MESHES]
    for level in [*levels, *mesh_sequence.beside(levels[-1])][:_MESHES]:
        try:
            found.append(_on(tracer, stretch, hopf, level))
        except SolveError as error:
            why = str(error)
            continue
        if found[1:]:
            if found[-1] * found[-2] > 0 and abs(found[-1] - found[-2]) < abs(found[-1]):
                return "subcritical" if found[-1] > 0 else "supercritical"
            why = "the meshes differ on it"
    tracer.run.warn(
        f"Whether the Hopf point at {hopf.value:.5g} is subcritical is not known: {why}."
    )
    return None


def _on(tracer: Tracer, stretch: Stretch, hopf: Bifurcation, level: Discretisation) -> float:
    """What the square of a swing adds to its own growth rate."""
    stage = tracer.stage("hopf", (hopf.mode, level))
    if kept := stage.kept():
        return float(kept.progress.notes["feedback"])

    def task(model: Model) -> float:
        found, swing = swing_at(tracer.branch(model, stretch), hopf.crossing)
        feedback = swing.feedback().real
        stage.save(model.comm, noted([found.state], feedback=feedback))
        return feedback

    return tracer.run.on(level, task, hopf.crossing.state)
