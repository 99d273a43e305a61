"""ASPECT's formulation as our scales and properties, so that both solve the same equations.

ASPECT's force is the whole ρg. So `units.density` is the density at the top's temperature, with
the expansivity that gives ρ its slope. Where its heat equation has another density than that,
`material.heat_capacity` makes up the difference.
"""

import math
from typing import Any

import numpy as np

from fem_convect.arrays import Floats
from fem_convect.case.aspect import algebra, heating
from fem_convect.case.aspect.algebra import PRESSURE, TEMPERATURE, TIME, Term, Value, with_unit
from fem_convect.case.aspect.data_files import as_table
from fem_convect.case.aspect.draft import Draft
from fem_convect.case.aspect.fields import Fields
from fem_convect.case.aspect.flow_boundaries import FlowBoundaries, by_side
from fem_convect.case.aspect.geometry import Places
from fem_convect.case.aspect.materials import read_material
from fem_convect.case.aspect.reference_state import ReferenceState, read_gravity
from fem_convect.case.aspect.rock import Law, State
from fem_convect.case.aspect.temperature import Temperatures

_REAL, _REFERENCE = "real density", "reference density profile"
_FORMULATIONS = {
    "custom": None,
    "Boussinesq approximation": ("incompressible", _REFERENCE),
    "anelastic liquid approximation": (_REFERENCE, _REFERENCE),
    "isentropic compression": ("isentropic compression", _REAL),
    "isothermal compression": ("isentropic compression", _REAL),
}
# Values that differ by less than this part of themselves are the same.
_ROUNDING = 1e-10


class Equations:
    """Reads the physics of a model, and adds it to the settings."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self.fields = draft, (fields := Fields(draft))
        self.boundaries = boundaries = FlowBoundaries(draft)
        fields.read_inflow(boundaries.inlets)
        self._gravity = read_gravity(draft)
        self._material = material = read_material(draft, fields)
        self._is_anelastic, has_real_density = self._formulation()
        self._reference = reference = ReferenceState(draft, fields, material, self._gravity)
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
        self._state = State(temperature, PRESSURE + draft.surface_pressure, reference)
        self.rock = rock = material.properties(self._state)
        self._rheology = material.rheology(self._state)
        #: The density in the heat equation, and its sources by name.
        self.heat_density = (
            rock.density if has_real_density or self.is_isothermal else reference.density
        )
        self.sources = heating.read_heating(
            draft, fields, self.heat_density, rock.expansivity * temperature, self._gravity
        )
        self._conductivity = rock.conductivity
        if self._conductivity is None:
            self._conductivity = rock.diffusivity * self.heat_density * rock.heat_capacity

    def _formulation(self) -> tuple[bool, bool]:
        """Return whether the flow is anelastic, and whether heat has the real density."""
        root, section = self._draft.root, self._draft.root / "Formulation"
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
            mass = "isentropic compression" if self._material.is_compressible else "incompressible"
        is_anelastic = (
            mass.endswith(_REFERENCE) and heat == _REFERENCE and self._material.is_compressible
        )
        if mass != "incompressible" and not is_anelastic:
            hint = ' The "anelastic liquid approximation" is translated.'
            section.lack(key, f'the conservation of mass by "{mass[:60]}", with the {heat}.{hint}')
        return is_anelastic, heat == _REAL

    def _at_start(self, places: Places) -> Places:
        """Return some places with the state that the rock has there at time 0, were it at rest."""
        draft, found = self._draft, self.fields.at(places)
        found |= {TEMPERATURE.text: draft.sampled(self.temperatures.initial, places)}
        # The pressure and the rate only have to be typical.
        weight = self._density * float(draft.sampled(self._gravity).mean())
        found |= {
            PRESSURE.text: weight * places["depth_si"],
            "strain_rate_si": self._draft.typical_strain_rate,
        }
        return found

    def _on_top(self, value: Value, temperature: float) -> float:
        """Return a property of the background on the top, at a temperature."""
        places = self._draft.geometry.column(np.zeros(1))
        places |= {each.ours: 0.0 for each in self.fields.carried}
        places |= {TEMPERATURE.text: temperature, PRESSURE.text: 0.0}
        return float(self._draft.sampled(value, places)[0])

    def write(self, span: float) -> None:
        """Add all the physics to the settings, for a run of this length in seconds."""
        draft, given = self._draft, self.temperatures
        on_walls = [draft.sampled(v, draft.geometry.on(wall)) for wall, v in given.held.items()]
        self._temperatures = values = np.concatenate([draft.sampled(given.initial), *on_walls])
        if not np.isfinite(values).all():
            raise (draft.root / "Initial temperature model").error(
                "List of model names", "gives a temperature that is not finite."
            )
        top = given.held.get("top")
        self._surface = max(top if isinstance(top, float) else float(f"{values.min():.4g}"), 0.0)
        self._density = self._on_top(self.rock.density - self.rock.of_phases, self._surface)
        is_hollow = self._density <= 0
        self._density = (
            self._density
            if not is_hollow
            else max(float(self._over_states(self.rock.density).max()), 1.0)
        )
        if self._is_anelastic:
            self._write_anelastic()
        elif self.rock.density == 0:
            draft.is_weightless, draft.settings["units.gravity"] = True, 0
            draft.settings.pop("material.gravity", None)
        else:
            self._write_density()
        draft.settings["physics.surface_temperature"] = with_unit(self._surface, "K")
        self._write_viscosity()
        if not self.is_isothermal:
            self._write_heat(span)
        else:
            draft.settings["units.temperature_drop"] = 0
        self.boundaries.write(self._weights, self._starts_from_data)
        self.fields.write(bool(self.boundaries.inlets))

    @property
    def _starts_from_data(self) -> bool:
        is_warm = TEMPERATURE.text in algebra.names_in(self.rock.density)
        reads = is_warm and self._draft.has_data(self.temperatures.initial)
        return reads or self.fields.reads_data(self.rock.density)

    def _weights(self, places: Places) -> Floats:
        if PRESSURE.text in algebra.names_in(self.rock.density):
            section = self._draft.root / "Boundary traction model"
            section.lack(
                "Prescribed traction boundary indicators",
                "the lithostatic pressure of rock that it compresses.",
            )
        return self._draft.sampled(self.rock.density * self._gravity, self._at_start(places))

    def _states(self) -> Places:
        """Return places with random states from all the range that the model can have."""
        random, places = np.random.default_rng(0), dict(self._draft.geometry.inside)
        size, low, high = (
            len(places["depth_si"]),
            self._temperatures.min(),
            self._temperatures.max(),
        )
        places[TEMPERATURE.text] = random.uniform(low, max(high, 1.1 * low, low + 1), size)
        places[PRESSURE.text] = random.uniform(0, 1e4, size) * places["depth_si"]
        for each in self.fields.carried:
            values = self._draft.sampled(each.initial)
            places[each.ours] = random.uniform(min(values.min(), 0), max(values.max(), 1), size)
        return places

    def _over_states(self, value: Value) -> Floats:
        return self._draft.sampled(value, self._states())

    def _write_density(self) -> None:
        """Give a linear density by expansivities and buoyancies, and any other as a formula."""
        draft, settings, states = self._draft, self._draft.settings, self._states()
        density, fields = self.rock.density - self.rock.of_phases, self.fields.carried
        used = [each for each in fields if each.ours in algebra.names_in(density)]
        warmth = states[TEMPERATURE.text] - self._surface
        columns = [np.ones_like(warmth), *(states[each.ours] for each in used)]
        table = np.transpose([*columns, *(each * warmth / np.ptp(warmth) for each in columns)])
        values = draft.sampled(density, states)
        fit = np.linalg.lstsq(table, values)[0]
        size = np.abs(values).max()
        is_linear = np.abs(table @ fit - values).max() <= 1e-13 * size + 1e-7 * np.ptp(values)
        # The fit only says that it is linear. Differences give the numbers to their last digit.
        cold, warm = (self._with_each(density, used, self._surface + each) for each in (0, 1e6))
        slopes = [(a - b) / 1e6 for a, b in zip(cold, warm, strict=True)]
        if is_linear and abs(cold[0] - self._density) <= _ROUNDING * size:
            pairs = [*zip(used, cold[1:], slopes[1:], strict=True)]
            for field, own, _ in pairs:
                if extra := float(f"{own - cold[0]:.10g}"):
                    self.fields.table(field)["buoyancy"] = with_unit(extra, "kg/m3")
            changes = (
                (float(f"{(s - slopes[0]) / self._density:.10g}"), f)
                for f, _, s in pairs
                if abs(s - slopes[0]) > 1e-9 * abs(s)
            )
            expansivity = slopes[0] / self._density + algebra.total(c * f.value for c, f in changes)
            scale = max(slopes) / self._density if slopes[0] <= 0 else slopes[0] / self._density
            if expansivity != max(scale, 0):
                settings["material.expansivity"] = with_unit(expansivity, "1/K")
        else:
            if not algebra.names_in(density) & {
                TEMPERATURE.text,
                PRESSURE.text,
                *(f.ours for f in used),
            }:
                density += Term("0 * T_si")  # or it would be a reference density, with no weight
            settings["material.density"] = with_unit(density, "kg/m3")
            scale = self._on_top(self.rock.expansivity, self._surface)
        settings["units.density"] = with_unit(self._density, "kg/m3")
        if not self.is_isothermal:
            settings["units.thermal_expansivity"] = with_unit(max(scale, 0), "1/K")
        weight = self._density * self._on_top(self._gravity, 0)
        for number, phase in enumerate(self.rock.phases, start=1):
            slope = with_unit(phase["clapeyron"] * weight, "Pa/K")
            settings[f"phases.transition_{number}"] = phase | {"clapeyron": slope}

    def _with_each(self, value: Value, fields: list[Any], temperature: float) -> list[float]:
        """Return a property on the top, of the background and then where each field is 1."""
        places = self._draft.geometry.column(np.zeros(len(fields) + 1))
        places |= {f.ours: np.eye(len(fields) + 1)[i + 1] for i, f in enumerate(fields)}
        places |= {TEMPERATURE.text: temperature, PRESSURE.text: 0.0}
        return [*map(float, self._draft.sampled(value, places))]

    def _write_anelastic(self) -> None:
        """Give the reference density, which the buoyancy and the heat equation both have."""
        draft, reference, settings = self._draft, self._reference, self._draft.settings
        section, column = draft.root / "Formulation", draft.geometry.column(reference.depths)
        state = State(reference.temperature, reference.pressure, reference)
        own = self._material.properties(state)
        if self.rock.phases or algebra.names_in(own.density) & {
            f.ours for f in self.fields.carried
        }:
            section.lack("Formulation", "this approximation with changes of phase or compositions.")
        elif not np.allclose(draft.sampled(own.density, column), reference.densities, rtol=2e-3):
            section.lack("Formulation", "a reference density that is not the material's own.")
        is_truncated = PRESSURE.text not in algebra.names_in(self.rock.density)
        settings["physics.approximation"] = "truncated-anelastic" if is_truncated else "anelastic"
        if not is_truncated:
            section.remark(
                "The buoyancy of pressure follows from the slope of the reference density."
            )
        rows = reference.rows or (reference.depths[::20], reference.densities[::20])
        self._density = float(rows[1][0])
        settings["units.density"] = with_unit(self._density, "kg/m3")
        settings["material.density"] = as_table(*rows, "kg/m3")
        expansivity = self._on_top(own.expansivity, self._surface)
        settings["units.thermal_expansivity"] = with_unit(expansivity, "1/K")
        if table := self._material.tables.get("thermal_expansivity"):
            settings["material.expansivity"] = as_table(*table, "1/K")

    def _write_viscosity(self) -> None:
        draft, rheology, settings = self._draft, self._rheology, self._draft.settings
        start = self._at_start(draft.geometry.inside)
        laws = [rheology.background, *(law for _, law in rheology.rocks)]
        logs = [
            np.log(np.clip(draft.sampled(self._typical(each), start), 1e-300, 1e300))
            for each in laws
        ]
        scale = rheology.background.viscosity
        if isinstance(scale, Term) or rheology.background.keys or rheology.rocks:
            scale = 10.0 ** round(np.nan_to_num(np.median(logs, axis=1).mean()) / math.log(10))
        settings["units.viscosity"] = with_unit(scale, "Pa s")
        if rheology.background != Law(scale):
            settings |= {f"viscosity.{k}": v for k, v in _table_of(rheology.background).items()}
        for field, law in rheology.rocks:
            self.fields.table(field)["viscosity"] = _table_of(law)
        for field, contrast in rheology.contrasts:
            self.fields.table(field)["viscosity_contrast"] = contrast
        averaging = rheology.averaging
        # At a sharp interface the mean is a matter of method, and so the file's own is taken.
        is_sharp = all(getattr(field.initial, "is_truth", False) for field, _ in rheology.contrasts)
        if rheology.contrasts and is_sharp:
            given = (draft.root / "Material model").text("Material averaging").partition(" ")[0]
            averaging = given if given in ("harmonic", "arithmetic") else averaging
        if (rheology.rocks or rheology.contrasts) and averaging != "harmonic":
            settings["viscosity.averaging"] = averaging
        #: Whether the viscosity depends on the flow, and whether anything does on the pressure.
        texts = str([_table_of(each) for each in laws])
        self.is_nonlinear = any(
            w in texts for w in ("cohesion", "stress_exponent", "strain_rate", "pressure")
        )
        self.feels_pressure = "pressure_si" in texts + str(self.rock.density) or "whole" in texts
        self.feels_pressure |= any(
            "friction_angle" in each.keys and "yield_pressure" not in each.keys for each in laws
        )

    def _typical(self, law: Law) -> Value:
        """Return a law's viscosity at the typical strain rate, after any yielding."""

        def number(key: str, default: float) -> float:
            return float(law.keys[key].split()[0]) if key in law.keys else default

        strength = number("cohesion", math.inf)
        if math.isinf(strength):
            return law.viscosity
        strength += math.sin(math.radians(law.keys.get("friction_angle", 0))) * PRESSURE
        yielded = algebra.call(
            "min", law.viscosity, strength / (2 * self._draft.typical_strain_rate)
        )
        return algebra.call("max", yielded, number("min_viscosity", 0) + number("damper", 0))

    def _write_heat(self, span: float) -> None:
        draft, settings, given = self._draft, self._draft.settings, self.temperatures
        capacity = self.rock.heat_capacity
        if not self._is_anelastic:
            capacity = self.heat_density * capacity / self._density
        usual = self._uniform("material.heat_capacity", capacity, "J/kg/K")
        if table := self._is_anelastic and self._material.tables.get("specific_heat"):
            settings["material.heat_capacity"] = as_table(*table, "J/kg/K")
        assert self._conductivity is not None
        conductivity = self._uniform("material.conductivity", self._conductivity, "W/m/K")
        if not usual > 0:
            raise (draft.root / "Material model").error(
                "Model name", "has no heat capacity, or no density."
            )
        #: The typical diffusivity of heat.
        self.diffusivity = conductivity / (self._density * usual)
        settings["units.heat_capacity"] = with_unit(usual, "J/kg/K")
        settings["units.thermal_diffusivity"] = with_unit(self.diffusivity, "m2/s")
        settings["units.temperature_drop"] = with_unit(self._drop(span, usual, conductivity), "K")
        settings["initial.temperature"] = with_unit(given.initial, "K")
        conditions: dict[str, Any] = {}
        for wall in (each for each in draft.geometry.walls if each not in draft.geometry.periodic):
            is_passable = wall in self.boundaries.passable
            conditions[wall] = {"flux": 0} if is_passable else "insulating"
            if wall in given.fluxes and given.fluxes[wall] != 0:
                conditions[wall] = {"flux": with_unit(given.fluxes[wall], "W/m2")}
            if wall in given.held and (given.holds_outflow or not is_passable):
                conditions[wall] = with_unit(given.held[wall], "K")
            elif wall in given.held:
                conditions[wall] = self._held_at_inflow(wall, conditions[wall])
        by_side(
            draft,
            "heat",
            conditions | dict.fromkeys(draft.geometry.periodic, "insulating"),
            "insulating",
        )
        self._write_sources()

    def _held_at_inflow(self, wall: str, otherwise: Any) -> Any:
        """Return the condition of a boundary whose temperature holds only where no rock leaves."""
        held, outflow = (
            with_unit(self.temperatures.held[wall], "K"),
            self.boundaries.given_outflow(wall),
        )
        if not self.diffusivity:
            return {"inflow": held}
        if outflow is None or TIME.text in algebra.names_in(outflow):
            section = self._draft.root / "Boundary temperature model"
            key = "Allow fixed temperature on outflow boundaries"
            section.lack(
                key, "a fixed temperature on parts of a boundary that change with the flow."
            )
            return held
        leaves = self._draft.settled(algebra.compared(outflow, ">", 0.0), wall)
        if isinstance(leaves, Term):
            return [{"where": leaves.text} | otherwise, held]
        return otherwise if leaves else held

    def _uniform(self, key: str, value: Value, unit: str) -> float:
        """Return a property's typical value. If it varies, give it as a formula too."""
        values = self._over_states(value)
        if np.ptp(values) <= 1e-8 * np.abs(values).max():
            return (
                float(values[0])
                if not isinstance(value, Term)
                else self._on_top(value, self._surface)
            )
        self._draft.settings[key] = with_unit(self.fields.bounded(value), unit)
        usual = self._on_top(value, self._surface)
        return usual if usual > 0 else float(np.abs(values).mean())

    def _drop(self, span: float, capacity: float, conductivity: float) -> float:
        """Return the scale of temperature: the drop across the layer, or the likely range."""
        draft, given, spread = self._draft, self.temperatures, float(np.ptp(self._temperatures))
        top, bottom = given.held.get("top"), given.held.get("bottom")
        if isinstance(top, float) and isinstance(bottom, float) and abs(bottom - top) > spread / 10:
            return abs(bottom - top)
        depth, states = draft.geometry.depth, self._states()
        own = (
            v for name, v in self.sources.items() if name not in (heating.SHEAR, heating.ADIABATIC)
        )
        flux = depth * np.abs(draft.sampled(algebra.total(own), states)).mean()
        flux += sum(
            np.abs(draft.sampled(v, draft.geometry.on(w))).mean() for w, v in given.fluxes.items()
        )
        rise = flux * min(
            span / (self._density * capacity * depth), depth / (conductivity or 1e-300)
        )
        return float(f"{max(spread, min(rise, 1e4)) or self._surface / 10 or 1:.3g}")

    def _write_sources(self) -> None:
        settings, sources = self._draft.settings, dict(self.sources)
        is_simplified = "vertical_velocity_si" in algebra.names_in(
            sources.get(heating.ADIABATIC, 0.0)
        )
        switches = {
            "shear": heating.SHEAR in sources and not self._draft.is_weightless,  # it rests on Ra
            "adiabatic": self._is_anelastic and is_simplified,
            "latent": heating.LATENT in sources and bool(self.rock.phases),
        }
        for name in (name for name in ("shear", "adiabatic") if switches[name]):
            del sources[f"{name} heating"]
        settings |= {
            f"physics.{n}_heating": v for n, v in switches.items() if v != self._is_anelastic
        }
        if (heat := algebra.total(sources.values())) != 0:
            key = (
                "material.heating"
                if isinstance(heat, Term) or heat < 0
                else "physics.internal_heating"
            )
            settings[key] = with_unit(heat, "W/m3")


def _table_of(law: Law) -> dict[str, Any]:
    return (
        law.keys if "law" in law.keys else {"formula": with_unit(law.viscosity, "Pa s")} | law.keys
    )
