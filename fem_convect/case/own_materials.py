"""The materials that compositions have of their own, as formulas of the compositions.

Everything that asks what a property depends on then has its answer from the formula. The numbers in
it become parameters, so that the forms compile once for all their values.
"""

from fem_convect.case import formula, state_variables
from fem_convect.case.layers import Merged
from fem_convect.case.relevance import COMPRESSIBLE
from fem_convect.case.schema import Settings
from fem_convect.case.units import expansion_of
from fem_convect.case.values import Profile


def has_own_material(settings: Settings) -> bool:
    """Return whether any composition has a table of material."""
    return any(each.material for each in settings.composition.named.values())


def _own(settings: Settings, name: str) -> dict[str, float | str]:
    """Return one property of each composition that gives it."""
    tables = {n: each.material for n, each in settings.composition.named.items() if each.material}
    return {n: value for n, table in tables.items() if (value := getattr(table, name)) is not None}


def uniform_densities(settings: Settings) -> dict[str, float]:
    """Return the compositions' densities, if all of them and the background's are constants.

    They then act as a `buoyancy` does, with no equation of state.
    """
    own = _own(settings, "density")
    numbers = {name: value for name, value in own.items() if isinstance(value, float)}
    is_uniform = numbers == own and not state_variables.named_in(settings.material.density)
    return numbers if is_uniform else {}


def check(settings: Settings, merged: Merged) -> None:
    """Raise CaseError for the first own property that cannot be mixed with the background's."""
    for name, each in settings.composition.named.items():
        for own, value in each.material or ():
            if value is not None and (problem := _problem(settings, name, own, value)):
                raise merged.error(f"composition.{name}.material.{own}", problem)


def _problem(settings: Settings, name: str, own: str, value: float | str) -> str:
    each, material = settings.composition.named[name], settings.material
    is_weight = own == "density" and name in uniform_densities(settings)
    if material.table and own in ("density", "expansivity", "heat_capacity"):
        return f"cannot be mixed with material.table. Give composition.{name}.buoyancy instead."
    if isinstance(getattr(material, own), Profile) and not is_weight:
        return f"cannot be mixed with a table by depth. Write material.{own} as a formula."
    if own == "conductivity" and material.conductivity == 0:
        return "is given, but the background conducts no heat. All rocks must, or none."
    if not (is_weight or name.isidentifier()):
        return "needs a composition whose name a formula can use. Write _ for the hyphen."
    if own == "density" and (each.buoyancy is not None or each.rayleigh is not None):
        return "and its buoyancy both give its weight. Leave one out."
    if own == "density" and not expansion_of(settings):
        return "needs [units], or α ΔT as physics.thermal_expansion. Otherwise give its buoyancy."
    if own == "density" and not (settings.physics.rayleigh or settings.units.gravity == 0):
        return f"has no weight where Ra is 0. Give composition.{name}.rayleigh."
    has_adiabat = COMPRESSIBLE.holds(settings) and material.density is None
    if own == "density" and not is_weight and has_adiabat and material.gravity is not None:
        return "needs material.density as a formula, since material.gravity varies the adiabat's."
    if not isinstance(value, float):
        return ""
    if own == "density" and value < 0:
        return "must not be negative."
    if own in ("conductivity", "heat_capacity") and value <= 0:
        return "must be above 0."
    is_per_mass = own in ("expansivity", "heat_capacity")
    if is_per_mass and value and each.material and each.material.density == 0:
        return "is multiplied by the composition's density, which is 0. Leave it out."
    return ""


class _Formulas:
    """Writes the mixtures of one case, and collects the `numbers` that they name."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self.numbers = settings, dict[str, float]()
        self._texts: dict[str, str] = {}

    def term(self, value: object) -> str:
        """Return a name that stands for a number or a formula."""
        name = f"_own{len(self.numbers) + len(self._texts)}"
        if isinstance(value, str):
            self._texts[name] = value
        else:
            self.numbers[name] = float(value)  # type: ignore[arg-type]
        return name

    def mixture(self, background: str, rocks: dict[str, str]) -> formula.Filled:
        """Return the mean by share of these terms, where a later rock displaces an earlier one."""
        text, beneath, names = background, background, [*rocks]
        for index, own in enumerate(rocks.values()):
            text += f" + max(0, min({' + '.join(names[index:])}, 1)) * (({own}) - ({beneath}))"
            beneath = own
        values = {name: repr(value) for name, value in self.numbers.items()} | self._texts
        symbols = {name: formula.symbolic(each) for name, each in self._texts.items()}
        found = formula.Filled(_substituted(text, values))
        found.symbolic = _substituted(text, symbols)
        return found

    def for_each_volume(self, name: str, default: float) -> formula.Filled:
        """Return the mixture of a property that acts together with each rock's own density."""
        settings, rocks = self._settings, {}
        densities = uniform_densities(settings)
        for rock, value in _own(settings, name).items():
            rocks[rock] = self.term(value)
            rocks[rock] += f" * {self.term(densities[rock])}" if rock in densities else ""
        given = getattr(settings.material, name)
        return self.mixture(self.term(default if given is None else given), rocks)

    def conductivity(self) -> formula.Filled:
        """Return the mixture of the conductivities."""
        rocks = {rock: self.term(k) for rock, k in _own(self._settings, "conductivity").items()}
        return self.mixture(self.term(self._settings.material.conductivity or 1.0), rocks)

    def heating(self) -> formula.Filled:
        """Return the heating beyond `physics.internal_heating`, which a rock's own displaces."""
        settings = self._settings

        def per_mass(key: str, value: object) -> str:
            is_per_volume = key in (settings.physics.local_density or ())
            return self.term(value) + " / density" * is_per_volume

        uniform = per_mass("physics.internal_heating", settings.physics.internal_heating)
        rocks = {
            rock: f"{per_mass(f'composition.{rock}.material.heating', value)} - {uniform}"
            for rock, value in _own(settings, "heating").items()
        }
        return self.mixture(per_mass("material.heating", settings.material.heating or 0.0), rocks)

    def density(self) -> tuple[formula.Filled, bool]:
        """Return the mixture of the densities, and whether that gives all the thermal buoyancy.

        If one of them depends on temperature, the others are made to, by their expansivities.
        """
        settings, physics = self._settings, self._settings.physics
        is_compressed = physics.approximation.endswith("anelastic")
        usual = f"exp({physics.dissipation_number} * depth)" if is_compressed else 1.0
        given = {"": settings.material.density or usual} | _own(settings, "density")
        expanding = {
            rock
            for rock, each in given.items()
            if state_variables.read_by(settings, each) & {*state_variables.TEMPERATURES}
        }
        common = 1.0 if settings.material.expansivity is None else settings.material.expansivity
        own, terms = _own(settings, "expansivity"), {}
        for rock, each in (dict.fromkeys(own if expanding else (), given[""]) | given).items():
            terms[rock] = self.term(each)
            if expanding and rock not in expanding and (rock in given or "" not in expanding):
                expansion = self.term(expansion_of(settings)), self.term(own.get(rock, common))
                terms[rock] += f" * (1 - {' * '.join(expansion)} * T)"
        rocks = {rock: terms[rock] for rock in settings.composition.named if rock in terms}
        return self.mixture(terms[""], rocks), bool(expanding)


def _substituted(text: str, values: dict[str, str]) -> str:
    return formula.NAME.sub(lambda m: f"({values[m[0]]})" if m[0] in values else m[0], text)


def mixed(settings: Settings) -> Settings:
    """Return the settings with the compositions' own properties mixed into [material]."""
    if not has_own_material(settings):
        return settings
    formulas, found = _Formulas(settings), dict[str, formula.Filled | None]()
    physics = settings.physics
    if _own(settings, "conductivity"):
        found["conductivity"] = formulas.conductivity()
    for name in ("expansivity", "heat_capacity"):
        if _own(settings, name):
            found[name] = formulas.for_each_volume(name, 1.0)
    if _own(settings, "heating"):
        found["heating"] = formulas.heating()
        listed = tuple(key for key in physics.local_density or () if key != "material.heating")
        physics = physics.model_copy(update={"local_density": listed or None})
    if _own(settings, "density") and not uniform_densities(settings):
        found["density"], expands = formulas.density()
        if expands and not formula.uses(found["density"], "expansivity"):
            found["expansivity"] = None  # the density's slope gives it
    return settings.model_copy(
        update={
            "material": settings.material.model_copy(update=found),
            "parameters": settings.parameters.model_copy(update=formulas.numbers),
            "physics": physics,
        }
    )
