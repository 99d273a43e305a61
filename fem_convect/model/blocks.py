"""A matrix between two fields: stored, or applied cell by cell from its coefficients."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import la
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.assembly.bound_forms import Batched
from fem_convect.assembly.coverage import suits_kernels
from fem_convect.forms.unknowns import Part
from fem_convect.model.layout import Subspace
from fem_convect.model.model import Model
from fem_convect.runtime import garbage
from fem_convect.runtime.timing import timed


def vector_of(model: Model, field: Subspace) -> PETSc.Vec:
    """Make a PETSc vector of zeros for one field."""
    sizes, count = (len(field.unknowns), None), field.space.dofmap.index_map_bs
    return (
        PETSc.Vec().createMPI(sizes, count, model.comm)
        if model.comm.size > 1
        else PETSc.Vec().createSeq(sizes[0], count, model.comm)
    )


class Stored:
    """A block that is assembled. Vectors must be zero in the rows of Dirichlet conditions."""

    matrix: PETSc.Mat

    def __init__(self, model: Model, form: ufl.Form, rows: Subspace, columns: Subspace) -> None:
        self._model, self._form, self._fields = model, form, (rows, columns)
        self._x, self._y = vector_of(model, columns), vector_of(model, rows)

    def update(self) -> None:
        """Assemble the form at the solution that the model last loaded."""
        self.matrix = self._model.matrix(self._form, *self._fields, getattr(self, "matrix", None))

    def add_product(self, x: Floats, out: Floats) -> None:
        """Add the block's product with `x` to `out`."""
        self._x.array[:] = x
        self.matrix.mult(self._x, self._y)
        out += self._y.array_r

    def diagonal(self) -> Floats:
        """The diagonal of a block whose rows and columns are one field."""
        self.matrix.getDiagonal(self._y)
        return np.array(self._y.array_r)


class _Product:
    def __init__(self, form: Batched, rows: Subspace, columns: Subspace, is_shared: bool) -> None:
        self._form, self._fixed, self._is_square = form, rows.fixed, rows is columns
        dofmaps = (field.space.dofmap for field in (columns, rows) if is_shared)
        self._ghosted = [la.vector(each.index_map, each.index_map_bs) for each in dofmaps]

    def gather(self, add: Callable[[Floats], None], out: Floats) -> None:
        """Let every rank `add` its cells' shares, except in the rows of Dirichlet conditions."""
        held = out[self._fixed]
        if self._ghosted:
            target = self._ghosted[1].array
            target[: len(out)], target[len(out) :] = out, 0
            add(target)
            self._ghosted[1].scatter_reverse(la.InsertMode.add)
            out[:] = target[: len(out)]
        else:
            add(out)
        out[self._fixed] = held

    def add(self, x: Floats, out: Floats) -> None:
        if self._is_square:
            out[self._fixed] += x[self._fixed]
        if self._ghosted:
            self._ghosted[0].array[: len(x)] = x
            self._ghosted[0].scatter_forward()
            x = self._ghosted[0].array
        self.gather(lambda target: self._form.product(x, target), out)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0)
        self.add(x.array_r, y.array)


class MatrixFree:
    """A block of which only the coefficients at the quadrature points are kept."""

    def __init__(self, model: Model, form: ufl.Form, rows: Subspace, columns: Subspace) -> None:
        bound = model.setting.bound(form, [rows.space, columns.space])
        assert isinstance(bound, Batched)
        self._form, self._rows = bound, rows
        self._product = garbage.owned_by(self, _Product(bound, rows, columns, model.comm.size > 1))
        sizes = [(len(field.unknowns), None) for field in (rows, columns)]
        self.matrix = PETSc.Mat().createPython(sizes, self._product, model.comm)
        self.matrix.setUp()

    @timed("assembly")
    def update(self) -> None:
        """Store the coefficients at the solution that the model last loaded."""
        self._form.keep()

    def add_product(self, x: Floats, out: Floats) -> None:
        """Add the block's product with `x` to `out`."""
        self._product.add(x, out)

    @timed("assembly")
    def diagonal(self) -> Floats:
        """The diagonal of the form as it is now, which should be as at the last `update`."""
        (values := np.zeros(len(self._rows.unknowns)))[self._rows.fixed] = 1
        self._product.gather(self._form.diagonal, values)
        return values

    @timed("assembly")
    def beside_diagonal(self) -> Floats:
        """The boundary integrals' entries between each component of a node and the next."""
        values = np.zeros(len(self._rows.unknowns))
        self._product.gather(self._form.beside_diagonal, values)
        return values


type Block = Stored | MatrixFree


def block_of(
    model: Model, form: ufl.Form, rows: Subspace, columns: Subspace, is_stored: bool
) -> Block:
    """Make a block. One whose form the generated kernels do not know is always stored."""
    kind = Stored if is_stored or not suits_kernels(form) else MatrixFree
    return kind(model, form, rows, columns)


def embedded_matrix(model: Model, part: Part) -> PETSc.Mat:
    """Make a matrix of all the unknowns, with room for its diagonal and for the block of some
    fields. That block's form can be assembled into it."""
    layout, dofmap = model.layout, model.layout.subspace(part).space.dofmap
    cells = layout.index_map.local_to_global(layout.dofs(part).ravel()).astype(PETSc.IntType)
    cells, own = cells.reshape(dofmap.list.shape), layout.first + np.arange(layout.size)
    pairs = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
    matrix = PETSc.Mat().createAIJ([(layout.size, layout.unknowns)] * 2, comm=model.comm)
    matrix.setPreallocationCOO(*(np.append(each, own).astype(PETSc.IntType) for each in pairs))
    numbers = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, PETSc.IntType)
    numbers[dofmap.list] = cells
    matrix.setLGMap(*[PETSc.LGMap().create(numbers, comm=model.comm)] * 2)
    return matrix
