"""The multicollinear kernel for spin flips on a collinear density: ∫₀¹ f_ss(n, t·s) dt."""

from functools import cache

import numpy as np

from s2x.xc._collinear import Derivatives, spin_curvature
from s2x.xc._quadrature import by_rule, choose_rules
from s2x.xp._backend import Array, Backend, Host, namespace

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


def _matched(kernel: Array, functional: Derivatives, n: Array, s: Array) -> list[Array]:
    """Make kernel·s equal ∂e/∂s, as the exact integral does, by changing the first row and column.

    Where one spin has almost no density, the integrand is too singular for any rule, and libxc
    clips it. The potential holds the same large terms, which must cancel against the kernel's.
    """
    xp = namespace(kernel)
    potential = functional(0.5 * xp.stack([n + s, n - s]), 1)[1]
    lacking = 0.5 * (potential[0, ...] - potential[1, ...]) - xp.sum(kernel * s, axis=1)
    polarised = xp.abs(s[0, :]) > 0.9 * xp.abs(n[0, :])
    inverse = xp.astype(polarised, s.dtype) / xp.where(polarised, s[0, :], xp.ones_like(s[0, :]))
    first = Backend.of(s).eye(s.shape[0])[:, :1]
    row = inverse * (lacking - 0.5 * first * inverse * xp.sum(lacking * s, axis=0))
    change = first[:, None, :] * row + row[:, None, :] * first
    return [kernel + change, xp.sum(s[:, None, :] * change * s, axis=(0, 1))]


def spin_flip_kernel(
    functional: Derivatives, density: Array, tolerance: Array | None = None
) -> tuple[Array, Array]:
    """∂²e/∂m_x² = ∂²e/∂m_y², (variable, variable, point), from the α and β densities.

    `tolerance` is the relative error that each point may have. The second result is s·Δf·s
    for the change Δf that matching the potential took, which tells how far to trust the kernel.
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
        kernel = xp.reshape(summed, (variables, variables, points))
        if rule == len(_NODES) - 1:
            return _matched(kernel, functional, n, m[0, ...])
        return [kernel, backend.zeros((points,))]

    n = density[0, ...] + density[1, ...]
    m = (density[0, ...] - density[1, ...])[None, ...]
    choice = choose_rules(n, m, [4 * count for count in _NODES], tolerance)
    kernel, mismatch = by_rule(integrate, choice, _NODES, n, m)
    return kernel, mismatch
