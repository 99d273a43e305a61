"""`InverseProblem`: an inversion's misfit and gradient, for a user's own optimiser or sampler."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fem_convect.arrays import Floats
from fem_convect.errors import CaseError
from fem_convect.request import Given, all_ranks, case_of, check, failing_together, loading_fenicsx


class InverseProblem:
    """The misfit of a case whose `study.kind` is "inversion", as a function of one vector.

    The vector is 0 at the first guess. It holds the logarithm of each positive setting over its
    first guess, the relative change of any other, and then the scaled changes of any initial
    temperature. A call raises SolveError where the model cannot be solved, and CaseError where a
    setting is out of its range. Under MPI every rank makes the same calls, with the same vector.
    """

    def __init__(self, case: Given) -> None:
        case = case_of(case, False)
        if (kind := case["study.kind"]) != "inversion":
            raise CaseError(f'an InverseProblem needs a study.kind of "inversion", not "{kind}".')
        check(case)
        world = all_ranks()
        from fem_convect.runtime import ranks

        working, memory = ranks.workers(world, everyone=True)
        working.Free()
        with failing_together(world):
            with loading_fenicsx():
                from fem_convect.inversion.misfit import Misfit
                from fem_convect.inversion.preparation import prepared
                from fem_convect.model.model import Model
                from fem_convect.model.validation import validate
                from fem_convect.runs.mesh_sequence import MeshSequence
                from fem_convect.runs.run import Run

            run = Run(case, ranks.Team(world), None, memory, quiet=True)
            MeshSequence(run).check_size()
            given = prepared(run)
            validate(model := Model(given.run.case, given.level, world))
            self._misfit = Misfit(given, model)

    @property
    def names(self) -> list[str]:
        """The dotted keys of the settings with which the vector begins."""
        return [each.name for each in self._misfit.unknowns.each]

    @property
    def start(self) -> Floats:
        """The vector of the first guess."""
        return self._misfit.start

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """The least and the greatest value of each entry, as SciPy takes them."""
        return [*zip(*(each.tolist() for each in self._misfit.bounds), strict=True)]

    @property
    def points(self) -> Floats:
        """This rank's nodes of temperature."""
        return self._misfit.model.layout.x.copy()

    def _checked(self, x: ArrayLike) -> Floats:
        found = np.array(x, dtype=float)
        if found.shape != self.start.shape or not np.isfinite(found).all():
            raise CaseError(f"the vector must hold {len(self.start)} finite numbers.")
        return found

    def objective(self, x: ArrayLike) -> float:
        """Return the misfit. With uncertainties it is χ², so the log-likelihood is minus half."""
        return self._misfit(self._checked(x)).value

    def gradient(self, x: ArrayLike) -> Floats:
        """Return its gradient. After `objective` at the same vector, that solve is not repeated."""
        return self._misfit.gradient(self._checked(x))

    def residuals(self, x: ArrayLike) -> Floats:
        """Return the weighted residuals, whose squares sum to the misfit less a field's penalty."""
        return self._misfit(self._checked(x)).residuals

    def values(self, x: ArrayLike) -> dict[str, float]:
        """Return the settings that a vector stands for, by dotted key."""
        return self._misfit.unknowns.values(self._checked(x))

    def temperature(self, x: ArrayLike) -> Floats:
        """Return the initial temperature that it stands for, at the `points`."""
        if (found := self._misfit.temperature(self._checked(x))) is None:
            raise CaseError("initial.temperature is not one of inversion.unknowns.")
        return found

    def vector(
        self, values: Mapping[str, float] | None = None, temperature: ArrayLike | None = None
    ) -> Floats:
        """Return the vector of some settings, and of an initial temperature at the `points`.

        What is not given has its first guess.
        """
        misfit, found, count = self._misfit, self.start, len(self.names)
        if strangers := {*(values or {})} - {*self.names}:
            raise CaseError(
                f"{min(strangers)} is not one of the unknowns: {', '.join(self.names)}."
            )
        found[:count] = misfit.unknowns.vector(values or {})
        if temperature is not None:
            if np.shape(temperature) != self.temperature(found).shape:
                raise CaseError("the temperature needs one value for each of the points.")
            assert misfit.field
            found[count:] = misfit.field.vector(np.asarray(temperature, dtype=float))
        return found
