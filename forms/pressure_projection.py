"""The term that makes a discontinuous pressure stable on quadrilaterals and hexahedra."""

import math

import ufl
from ufl.core.expr import Expr

# The stiffness of the modes that are held down, over that which the flow gives the others.
_STIFFNESS = 8


def excess_modes(
    pressure: Expr, test: Expr, viscosity: Expr, degree: int, inverse_jacobian: Expr
) -> Expr:
    """−γ Dᵏp : Dᵏq / η, where Dᵏ is the derivative of the velocity's degree, in cells' lengths.

    A velocity in Qₖ can balance any discontinuous pressure of total degree k − 1, but not all of
    Qₖ₋₁, which the kernels use. This holds down the difference (as in Dohrmann and Bochev 2004). It
    is of the order of the elements' own error, and every cell still conserves its mass.
    """
    jacobian = ufl.inv(inverse_jacobian)

    def derivative(field: Expr) -> Expr:
        for _ in range(degree):
            field = ufl.grad(field)
        for _ in range(degree):  # each index in turn comes last, and is taken to the reference cell
            turned, indices = ufl.dot(field, jacobian), ufl.indices(degree)
            field = ufl.as_tensor(turned[indices], (indices[-1], *indices[:-1]))
        return field

    # For the least of those modes, the square of that derivative over its own square.
    slope = 2 * math.factorial(2 * degree - 2) / math.factorial(degree - 1)
    ratio = 3 * degree * (2 * degree - 1) * slope**2
    return -_STIFFNESS / (2 * ratio * viscosity) * ufl.inner(derivative(pressure), derivative(test))
