"""The physics that a parameter file chooses, before it is put in terms of our settings."""

from fem_convect.case.aspect import algebra, heating
from fem_convect.case.aspect.algebra import PRESSURE, TEMPERATURE, Term
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.fields import Fields
from fem_convect.case.aspect.flow_boundaries import FlowBoundaries
from fem_convect.case.aspect.materials import read_material
from fem_convect.case.aspect.reference_state import ReferenceState, read_gravity
from fem_convect.case.aspect.rock import State
from fem_convect.case.aspect.temperature import Temperatures

_REAL, _REFERENCE = "real density", "reference density profile"
_FORMULATIONS = {
    "custom": None,
    "Boussinesq approximation": ("incompressible", _REFERENCE),
    "anelastic liquid approximation": (_REFERENCE, _REFERENCE),
    "isentropic compression": ("isentropic compression", _REAL),
    "isothermal compression": ("isentropic compression", _REAL),
}


class Equations:
    """All the physics of a model. The rock's properties are formulas of its state."""

    def __init__(self, draft: Draft) -> None:
        self.draft, self.fields = draft, (fields := Fields(draft))
        self.boundaries = boundaries = FlowBoundaries(draft)
        fields.read_inflow(boundaries.inlets)
        self.gravity = read_gravity(draft)
        self.material = material = read_material(draft, fields)
        self.is_anelastic, has_real_density = self._formulation()
        self.reference = reference = ReferenceState(draft, fields, material, self.gravity)
        self.temperatures = given = Temperatures(
            draft, fields, material, reference, has_real_density
        )
        alike = {given.initial, *given.held.values()}
        is_heated = bool(draft.heating_models) or any(each != 0 for each in given.fluxes.values())
        #: Whether the temperature is one and the same for ever.
        self.is_isothermal = (
            len(alike) == 1 and not isinstance(given.initial, Term) and not is_heated
        )
        temperature = given.initial if self.is_isothermal else TEMPERATURE
        state = State(temperature, PRESSURE + draft.surface_pressure, reference)
        self.rock = rock = material.properties(state)
        self.rheology = material.rheology(state)
        #: The density in the heat equation, and its sources by name.
        self.heat_density = (
            rock.density if has_real_density or self.is_isothermal else reference.density
        )
        self.sources = heating.read_heating(
            draft, fields, self.heat_density, rock.expansivity * temperature, self.gravity
        )

    @property
    def feels_pressure(self) -> bool:
        """Whether the level of the pressure has an effect on the rock."""
        return self.rheology.feels_pressure or PRESSURE.text in algebra.names_in(self.rock.density)

    def _formulation(self) -> tuple[bool, bool]:
        """Return whether the flow is anelastic, and whether heat has the real density."""
        root, section = self.draft.root, self.draft.root / "Formulation"
        section.only("Enable additional Stokes RHS", "false", "a plugin's force")
        section.only("Enable prescribed dilation", "false", "a given dilation")
        (root / "Temperature field").only("Temperature method", "field", "this method")
        (root / "Melt settings").only("Include melt transport", "false", "the transport of melt")
        root.idle("Melt settings")
        key = "Mass conservation"
        heat = section.choice("Temperature equation", _REAL, (_REAL, _REFERENCE), "density")
        own = section.text(key, "ask material model"), heat
        chosen = _FORMULATIONS[
            section.choice("Formulation", "custom", _FORMULATIONS, "formulation")
        ]
        (mass, heat), key = chosen or own, "Formulation" if chosen else key
        if mass == "ask material model" or (not chosen and "compression" in mass):
            mass = "isentropic compression" if self.material.is_compressible else "incompressible"
        is_anelastic = (
            mass.endswith(_REFERENCE) and heat == _REFERENCE and self.material.is_compressible
        )
        if mass != "incompressible" and not is_anelastic:
            hint = ' The "anelastic liquid approximation" is translated.'
            section.lack(key, f'the conservation of mass by "{mass[:60]}", with the {heat}.{hint}')
        return is_anelastic, heat == _REAL
