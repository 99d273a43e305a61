"""The term that keeps the surface of rock under sticky air stable in long time steps.

Particles move in an extrapolated flow. A surface relaxes far faster than the rock beneath it moves,
so in any step that is longer than half that time it would overshoot, and slosh from step to step.
"""

import ufl
from ufl.core.expr import Expr

# The resistance, in steps. Adams and Bashforth's formula of order 4 needs 5/3 to be stable.
_STEPS = 2.0
# The step times the shift of a formula of order 3.
_SHIFT = 11 / 6
# The step, over the time of relaxation, at which half of the resistance acts. Shorter ones are
# stable without it.
_ONSET = 0.3
# A layer relaxes at no more than this part of Δρ g D / η.
_FASTEST = 0.25


def resistance(rayleigh: Expr, air: Expr, up: Expr, shift: Expr) -> Expr:
    """θ Δt² Δρ g |∂C/∂z|, by which a surface resists the vertical acceleration (u − uₙ)/Δt.

    It is the term of Kaus et al. 2010 on the change of the flow in a step, and not on the flow. So
    a surface that follows the rock does not lag. `shift` is that of the step, and 0 outside one.
    """
    rate = _FASTEST * abs(rayleigh) * _SHIFT / _ONSET
    share = rate**2 / (rate**2 + shift**2 + 1e-30)
    weight = abs(rayleigh * ufl.dot(ufl.grad(air), up))
    return _STEPS * _SHIFT / (shift**2 + 1e-30) * share * weight


def surface_inertia(resistance: Expr, acceleration: Expr, test: Expr, up: Expr) -> Expr:
    """The force of that resistance, given the rate shift × (u − uₙ)."""
    return resistance * ufl.dot(acceleration, up) * ufl.dot(test, up)
