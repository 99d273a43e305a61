"""A state carries the positions of its nodes, and a field the shape that it declares."""

import numpy as np
import pytest
import ufl
from building import model_of, plain

from fem_convect.forms import fields, unknowns
from fem_convect.forms.unknowns import TEMPERATURE, Field, Rate, Shape, Weight

RING = plain({"domain.shape": "annulus"})


def linear(x):
    """Isoparametric elements hold this exactly, on any mesh."""
    return 2 * x[:, 0] - x[:, 1]


def moved_ring():
    layout = model_of(RING, 3).layout
    x = layout.on_cells(layout.x)
    layout.move(0.1 * x + 0.05 * np.sin(x[..., ::-1]))
    w = np.zeros(layout.size)
    w[layout.temperature] = linear(layout.x)
    layout.has_changing_boundaries = True  # so that no Dirichlet value is put back
    return layout, w


def test_a_moved_state_is_read_where_its_nodes_are():
    layout, w = moved_ring()
    state = layout.state(w)
    assert state.at(layout.comm, layout.x)[:, layout.column(TEMPERATURE)] == pytest.approx(
        linear(layout.x), abs=1e-9
    )
    assert np.linalg.norm(layout.x, axis=1).max() > 2.4  # beyond the case's own top, at 2.22
    assert np.array_equal(layout.vector(state), w)


def test_a_moved_state_is_interpolated_on_to_a_mesh_that_has_not_moved():
    moved, w = moved_ring()
    still = model_of(RING, 3).layout
    is_covered = np.linalg.norm(still.x, axis=1) > 1.5
    is_free = is_covered & ~np.isin(still.temperature, still.held)
    taken = still.vector(moved.state(w))[still.temperature]
    assert taken[is_free] == pytest.approx(linear(still.x)[is_free], abs=2e-3)


def test_a_tensor_field_has_its_components_after_the_others():
    before = unknowns.after(TEMPERATURE)
    stress = Field("stress", "S", before, Shape.TENSOR, 0, Rate.ALWAYS, Weight.RELATIVE)
    assert unknowns.column(stress, 2) == slice(4, 8)
    value = fields.value_of(stress, ufl.as_vector([*map(float, range(8))]), 2)
    assert [[float(entry) for entry in row] for row in (value[0, :], value[1, :])] == [
        [4, 5],
        [6, 7],
    ]
