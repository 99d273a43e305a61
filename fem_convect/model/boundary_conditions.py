"""Dirichlet boundary conditions: the temperatures and velocities that are imposed at any time.

`case/boundary_types.py` defines each type of condition, and `weak_conditions.py` adds the others.
"""

import functools
from collections.abc import Callable

import numpy as np

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case import Case, settings_of
from fem_convect.case.boundary_conditions import boundaries_of, has_changing_interior, key_of
from fem_convect.case.boundary_types import Driven, FlowCondition, Inflow, Interior, NormalVelocity
from fem_convect.errors import CaseError
from fem_convect.forms.unknowns import TEMPERATURE, Field
from fem_convect.material.properties import Given, place_of, values_of
from fem_convect.mesh.grid import Motion
from fem_convect.model.given_flows import crossed_facets
from fem_convect.model.interior import slips
from fem_convect.model.layout import Layout

# A net inflow below this part of the fastest that there could be is rounding error.
_ROUNDING = 1e-12


class BoundaryConditions:
    """Keeps the layout's `prescribed` values, and knows which null modes are left."""

    def __init__(self, case: Case, layout: Layout) -> None:
        self.case, self._layout = case, layout
        self.boundaries, grid = boundaries_of(settings_of(case)), layout.grid
        #: For each boundary and each part of one, which of this rank's nodes are on it.
        self.nodes = {label: layout.nodes_on(facets) for label, facets in grid.on.items()}
        #: The fields whose level is fixed by a source that reads them. The model fills this in.
        self.anchored: set[Field] = set()
        #: Gives the net and the gross outflow that Nitsche's method imposes, and takes the part of
        #: that by which it is to be lessened. The model fills these in.
        self.weak_outflows: Callable[[], Floats] = lambda: np.zeros(2)
        self.lessen_weak_outflows: Callable[[float], None] = lambda _: None
        #: Takes the slip of the regions inside, on each cell's nodes. The model fills this in.
        self.take_slips: Callable[[Floats], None] = lambda _: None
        #: For each region inside, which of this rank's nodes are in it.
        self.regions = [layout.nodes_in(grid.inside == i) for i in range(len(self._interior))]
        if self.regions:
            layout.has_changing_boundaries |= has_changing_interior(settings_of(case))
            self._walls = self._components(grid.held, ~grid.open)
        self._normal: dict[str, Mask] = {}
        self._still: Indices = np.zeros(0, dtype=int)
        if driven := self.driven:
            self._normal = {
                k: self._components(grid.aligned & grid.held, grid.on[k]) for k in driven
            }
            walls = ~grid.among(driven) & ~grid.open
            still = self._components(grid.held, walls)
            # Rock that is pushed in or drawn out slides along a wall at the corner, or its flux
            # would be short by a sixth of a cell.
            across = self._components(np.abs(grid.normals) > _ROUNDING, walls)
            for label in (k for k in driven if isinstance(driven[k], NormalVelocity)):
                still &= across | ~self._normal[label]
            whole = layout.nodes_on(grid.among(k for k in driven if isinstance(driven[k], Driven)))
            still |= (layout.nodes_on(walls & grid.weak) & whole)[:, None]
            self._still = layout.velocity[still]
            # The sign of the outward normal, for each component that is held along it.
            self._signs = self._components(grid.aligned & (grid.normals > 0), ~walls) * 2.0 - 1

    @property
    def _interior(self) -> tuple[Interior, ...]:
        return settings_of(self.case).boundaries.interior or ()

    @property
    def driven(self) -> dict[str, FlowCondition]:
        """The conditions that give a velocity, by label. Where two meet, the later holds."""
        flows = (pair for each in self.boundaries.values() for pair in [*each.flows.items()][::-1])
        return {k: v for k, v in flows if v.held or isinstance(v, NormalVelocity)}

    @functools.cached_property
    def passable(self) -> Mask:
        """This rank's facets that rock may cross at some time. Every rank must ask at once."""
        grid = self._layout.grid
        permeable = grid.among(name for name, each in self.boundaries.items() if each.is_permeable)
        return grid.open & permeable | crossed_facets(self.case, grid, self.driven)

    @functools.cached_property
    def exchanges_rock(self) -> bool:
        """Whether rock may enter or leave. Every rank must ask at once."""
        is_permeable = any(each.is_permeable for each in self.boundaries.values())
        return is_permeable and not self._layout.grid.everywhere(~self.passable)

    def _components(self, which: Mask, facets: Mask) -> Mask:
        return np.column_stack([self._layout.nodes_on(facets & column) for column in which.T])

    @property
    def is_driven(self) -> bool:
        """Whether any boundary has a prescribed velocity."""
        return bool(self._normal)

    @property
    def floats(self) -> bool:
        """Whether no boundary condition fixes the level of the temperature."""
        return not any(self.boundaries[name].heat.fixes_level for name in self._layout.grid.present)

    @property
    def fixes_pressure_level(self) -> bool:
        """Whether some boundary is open, so that a uniform pressure is no null mode."""
        compartments = self._layout.compartments
        return not compartments.has_null_mode if compartments else self._layout.grid.is_open

    @property
    def level_rows(self) -> Indices:
        """This rank's unknowns of the pressure that share its free level, if it has one."""
        compartments = self._layout.compartments
        if compartments and compartments.has_null_mode:
            return compartments.closed[0]
        return self._layout.pressure

    @property
    def rigid_motions(self) -> list[Motion]:
        """The rigid motions that no boundary condition resists."""
        return self._layout.grid.unresisted

    @property
    def floating(self) -> list[Field]:
        """The fields that diffuse, and whose level is free. A source of its own leaves none so."""
        named = settings_of(self.case).composition.named.items()
        closed = [n for n, c in named if c.diffusivity and c.top is c.bottom is c.source is None]
        free = [TEMPERATURE] * self.floats + [f for f in self._layout.rows if f.name in closed]
        if free and self.exchanges_rock:  # which brings a value, but through a given flux
            has_inlet = any(b.insulates and b.admits_rock for b in self.boundaries.values())
            has_inlet |= any(
                isinstance(h, Inflow) for b in self.boundaries.values() for h in b.heat.parts
            )
            free = [TEMPERATURE] * (self.floats and not has_inlet)
        return [field for field in free if field not in self.anchored]

    def at(self, given: Given, nodes: Mask | slice, time: float) -> Floats:
        """Return the values of an amount at some of this rank's nodes."""
        x = self._layout.x[nodes]
        place = place_of(x.T, self._layout.grid.geometry.height(x)) | {"time": time}
        return np.asarray(values_of(given, place))

    def prescribe(
        self, case: Case, time: float, outflows: Floats, core: float | None = None
    ) -> None:
        """Set the Dirichlet values to those of this case, at this time and core temperature.

        Where boundaries meet, the later one decides, but nothing moves that any holds still, unless
        it is the flow through a boundary whose normal velocity is given.
        `outflows` is ∮ ρ̄ v·n for each shape function, if a boundary is driven.
        """
        layout, self.case = self._layout, case
        self.boundaries, values = boundaries_of(settings_of(case)), np.zeros(layout.size)
        for boundary in self.boundaries.values():
            for label, heat in reversed(boundary.heats.items()):
                if heat.held is not None:
                    given = heat.held if boundary.capacity is None or core is None else core
                    values[layout.temperature[self.nodes[label]]] = self._checked(
                        label, given, time
                    )
        if self.is_driven:
            self._drive(values, time, outflows)
        if self.regions:
            self._drive_inside(values, time)
        named = settings_of(case).composition.named
        for field, rows in layout.rows.items():
            for name in ("bottom", "top") if field.name in named else ():
                values[rows[self.nodes[name]]] = getattr(named[field.name], name) or 0.0
        layout.prescribed = values[layout.held]

    def _checked(self, label: str, given: Given, time: float, table: str = "heat") -> Floats:
        values = self.at(given, self.nodes[label], time)
        if isinstance(given, str) and self._layout.comm.allreduce(
            int(not np.isfinite(values).all())
        ):
            key, when = key_of(settings_of(self.case), table, label), f" at t = {time:g}"
            raise CaseError(f"{key} is not finite everywhere on its boundary{when * bool(time)}.")
        return values

    def _drive(self, values: Floats, time: float, outflows: Floats) -> None:
        layout, velocities = self._layout, {}
        for label, flow in self.driven.items():
            nodes = self.nodes[label]
            given = [flow.normal_velocity] if isinstance(flow, NormalVelocity) else flow.held
            u = np.column_stack([self._checked(label, each, time, "boundaries") for each in given])
            if isinstance(flow, NormalVelocity):
                velocities[label] = u * self._signs[nodes]
                continue
            velocities[label], axes = u, np.array(flow.held_axes or [True] * len(given))
            values[layout.velocity[nodes][:, axes]] = u[:, axes]
        for label, normal in self._normal.items():  # each part decides what flows through itself
            values[layout.velocity[normal]] = velocities[label][normal[self.nodes[label]]]
        values[self._still] = 0
        if self.fixes_pressure_level or self.regions:
            return
        # The nodes sample a balanced flow imperfectly, and no pressure could take up what is left.
        flows = outflows * values
        sums = np.array([flows.sum(), np.abs(flows).sum(), np.abs(values).sum()])
        net, gross, most = layout.comm.allreduce(sums) + self.weak_outflows()[[0, 1, 1]]
        excess = net / gross if abs(net) > _ROUNDING * most else 0.0
        values -= excess * np.sign(flows) * values
        self.lessen_weak_outflows(excess)

    def _drive_inside(self, values: Floats, time: float) -> None:
        """Give the regions their velocities. A closed boundary keeps the components it holds."""
        layout, given = self._layout, list[Floats]()
        for index, (region, nodes) in reversed(
            [*enumerate(zip(self._interior, self.regions, strict=True))]
        ):
            u = np.zeros(layout.x.shape)
            u[nodes] = np.column_stack([self.at(each, nodes, time) for each in region.held])
            if layout.comm.allreduce(int(not np.isfinite(u).all())):
                raise CaseError(
                    f"boundaries.interior.{index}.velocity is not finite in all its cells."
                )
            own = nodes[:, None] & region.held_axes & ~self._walls
            values[layout.velocity[own]] = u[own]
            given.insert(0, layout.on_cells(u))
        self.take_slips(
            slips(layout.grid, given, nodal := layout.on_cells(values[layout.velocity]))
        )
        assert layout.compartments
        cells, inner = layout.compartments.enclosed, layout.element.entity_dofs[-1][0]
        shares = layout.grid.geometry.lagrange(1).tabulate(0, layout.element.points)[0, inner, :, 0]
        for axis, dofs in enumerate(layout.cell_dofs[: layout.dimension]):
            values[dofs[cells][:, inner]] = nodal[cells, : shares.shape[1], axis] @ shares.T

    def core_temperature(self, w: Floats) -> float | None:
        """Return the temperature that a solution has on its bottom, if there is a core."""
        if self.boundaries["bottom"].capacity is None:
            return None
        return float(max(self._layout.comm.allgather(w[self._layout.bottom].max(initial=-np.inf))))
