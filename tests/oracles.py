"""Independent values from PySCF."""

import numpy as np
import scipy.linalg
from pyscf import scf


def dense_roots(a, b=None):
    """The roots of positive norm, from A and B as (nocc, nvir, nocc, nvir) or as matrices."""
    size = round(np.sqrt(a.size))
    a = a.reshape(size, size)
    if b is None:
        return np.linalg.eigvalsh(a)
    b = b.reshape(size, size)
    roots, vectors = np.linalg.eig(np.block([[a, b], [-b.conj(), -a.conj()]]))
    norms = np.repeat([1, -1], size) @ np.abs(vectors) ** 2
    return np.sort(roots[norms > 0.05].real)


def unrestricted_blocks(blocks):
    aa, ab, bb = (x.reshape(x.shape[0] * x.shape[1], -1) for x in blocks)
    return np.block([[aa, ab], [ab.conj().T, bb]])


def two_component_fock(mf):
    """The SCF object's own Fock matrix, as a function of a two-component density matrix.

    For a collinear object the density must conserve M_s.
    """
    if mf.istype("GHF"):
        return lambda dm: mf.get_hcore() + mf.get_veff(mf.mol, dm)
    nao = mf.mol.nao
    unrestricted = scf.addons.convert_to_uhf(getattr(mf, "_scf", mf))
    if hasattr(mf, "with_df"):
        mf.with_df.build()  # without its tensor, PySCF takes only real matrices
    if hasattr(mf, "grids"):
        unrestricted.grids, unrestricted._numint = mf.grids, mf._numint

    def fock(dm):
        blocks = np.array([dm[:nao, :nao], dm[nao:, nao:]])
        return scipy.linalg.block_diag(*mf.get_hcore() + unrestricted.get_veff(mf.mol, blocks))

    return fock


def finite_difference_residual(mf, states, state, step=2e-4):
    """How far a state is from solving the Casida equations that the SCF's potential implies.

    Turning the orbitals by X + Y* changes the Fock matrix's occupied-virtual block by ω(X − Y*).
    The same state times i tests the other half of the equations.
    """
    fock, coeff = two_component_fock(mf), states.mo_coeff
    nocc, worst = len(states.xy[state][0]), 0
    for phase in (1, 1j):
        x, y = (phase * block for block in states.xy[state])
        kappa = np.zeros((coeff.shape[1],) * 2, dtype=complex)
        kappa[nocc:, :nocc] = (x + y.conj()).T
        gradients = []
        for angle in (step, -step):
            turned = coeff @ scipy.linalg.expm(angle * (kappa - kappa.conj().T))
            occupied = turned[:, :nocc]
            gradients.append(
                turned[:, nocc:].conj().T @ fock(occupied @ occupied.conj().T) @ occupied
            )
        slope = (gradients[0] - gradients[1]).T / (2 * step)
        worst = max(worst, np.linalg.norm(slope - states.e[state] * (x - y.conj())))
    return worst
