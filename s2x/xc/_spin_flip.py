"""The multicollinear kernel for spin flips on a collinear density: ∫₀¹ f_ss(n, t·s) dt."""

from functools import cache

import numpy as np

from s2x.xc._collinear import Derivatives, spin_curvature
from s2x.xc._quadrature import by_rule, choose_rules
from s2x.xp._backend import Array, Backend, Host

_NODES = (1, 2, 3, 4, 6, 9, 20)


@cache
def _rule(count: int) -> tuple[Host, Host]:
    if count < _NODES[-1]:
        # The integrand is even in t, so half of a Gauss rule on [-1, 1] has all of its degree.
        t, weights = np.polynomial.legendre.leggauss(2 * count)
        return t[count:], weights[count:]
    # Full polarisation is singular at t = 1; t = 1 - u³ takes the singularity out.
    x, weights = np.polynomial.legendre.leggauss(count)
    u = (1 - x) / 2
    return 1 - u**3, 1.5 * u**2 * weights


def spin_flip_kernel(
    functional: Derivatives, density: Array, tolerance: Array | None = None
) -> Array:
    """∂²e/∂m_x² = ∂²e/∂m_y², (variable, variable, point), from the α and β densities.

    `tolerance` is the relative error that each point may have.
    """
    backend = Backend.of(density)
    xp = backend.xp

    def integrate(rule: int, n: Array, m: Array) -> list[Array]:
        t, weights = (backend.to_device(array) for array in _rule(_NODES[rule]))
        variables, points = n.shape
        s = m[0, :, :, None] * t
        flat = (variables, points * t.shape[0])
        spread = xp.broadcast_to(n[:, :, None], s.shape)
        curvature = spin_curvature(functional, xp.reshape(spread, flat), xp.reshape(s, flat))
        summed = xp.reshape(curvature, (-1, t.shape[0])) @ weights
        return [xp.reshape(summed, (variables, variables, points))]

    n = density[0, ...] + density[1, ...]
    m = (density[0, ...] - density[1, ...])[None, ...]
    choice = choose_rules(n, m, [4 * count for count in _NODES], tolerance)
    return by_rule(integrate, choice, _NODES, n, m)[0]
