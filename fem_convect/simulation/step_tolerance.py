"""How far the tolerance of the time steps may be loosened from the one that the case asks for."""

import math
from dataclasses import dataclass

from fem_convect.forms.unknowns import Part
from fem_convect.runs.run import Run
from fem_convect.timestepping.stepper import SMALL, Stepper


@dataclass
class StepTolerance:
    """No step need be much truer than the mesh, or follow a chaotic path."""

    #: The loosest for a run with no end time: if it is chaotic, and if it may yet repeat.
    of_chaos: float = 1e-3
    of_cycles: float = 3e-5
    #: Otherwise it is this many times the square of temperature's roughness, up to the loosest.
    #: That keeps the error of the steps well below that of the mesh.
    roughness: float = 16.0
    loosest: float = 6e-4
    #: A composition that diffuses is held to its own roughness likewise, on a mesh of any size. It
    #: is stirred into filaments that no mesh resolves, so it may be far rougher than temperature.
    loosest_of_composition: float = 3e-3
    #: Where rock yields, the mesh errs in the shear bands by this much more than temperature shows.
    yielding: float = 4.0
    #: With particles it is this many times the square of the nodes' spacing, since an interface is
    #: no truer than that. Nor is a fault.
    interface: float = 2.0
    #: Split steps, whose error counts the flow's too, are as true at this many times the tolerance.
    split: float = 8.0
    #: On a mesh that is coarser or finer than the case's own, every tolerance goes as this power of
    #: the spacing, as the mesh's error does. Runs on several meshes then show both errors at once.
    order: float = 4.0
    #: It is set anew after so many steps.
    steps_apart: int = 5
    _spacing: float = 0.0

    def loosen(self, stepper: Stepper, run: Run, is_search: bool, is_chaotic: bool) -> None:
        """Set the tolerances of the coming steps."""
        settings, model, w = stepper.settings, stepper.model, stepper.history.values[0]
        if settings.step:
            return
        stepper.scale_errors(slack := run.coarsening**self.order, run.coarsening)
        if not settings.loosen:
            return
        is_open, layout, asked = not run.case["study.end_time"], model.layout, stepper.tolerance
        # Roughness goes as the spacing to the power of the degree.
        of_roughness = self.roughness * slack / run.coarsening ** (2 * model.level.degree)
        if is_open and is_chaotic:
            enough = self.of_chaos
        elif model.structure.carried or (model.equations.dual_stress and not is_open):
            if not self._spacing:
                share = model.integrals(w)["volume"] / model.total(len(layout.x))
                self._spacing = float(share ** (1 / model.geometry.dimension))
            enough = min(self.interface * self._spacing**2, self.loosest * slack)
        elif is_search and stepper.is_split:
            enough = min(self.split * settings.tolerance, self.of_chaos)
        elif layout.unknowns * run.coarsening**model.geometry.dimension <= SMALL:
            enough = 0
        else:
            most = slack * (self.of_cycles if is_open else self.loosest)
            if is_open and not stepper.is_split:
                most /= self.split  # or its steps would err as those of the search, unseen
            factor = of_roughness * (self.yielding if model.equations.yields else 1)
            enough = min(factor * layout.roughness(w) ** 2, most)
        stepper.tolerance = max(asked, enough)
        most = slack * (self.of_cycles if is_open else self.loosest_of_composition)
        for field in model.structure.diffusing[1:]:
            rough = layout.roughness(w, Part.of(field)) / model.size_of(field, w)
            enough = min(of_roughness * rough**2, most)
            stepper.tolerances[field] = max(asked, enough)

    def is_loose(self, stepper: Stepper) -> bool:
        """Whether the steps have been loosened so far that they could scatter a cycle's peaks."""
        return stepper.tolerance > max(stepper.settings.tolerance, self.of_cycles)

    def of_repeats(self, stepper: Stepper) -> float:
        """Return the part of their swing to which cycles can be asked to repeat, with these steps.

        The scatter of the peaks goes as the root of the tolerance. No less than 1e-3 is asked.
        """
        loosened = min(stepper.tolerance, self.loosest) / 4
        return math.sqrt(max(1e-6, stepper.settings.tolerance, loosened))
