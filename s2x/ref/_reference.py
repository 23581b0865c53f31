"""A determinant of two-component orbitals, as plain arrays."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from s2x.errors import InputError
from s2x.ref._basis import Basis
from s2x.xp._backend import Array, Backend, Host, to_host
from s2x.xp._linalg import as_complex, dagger, is_complex

Kind = Literal["restricted", "unrestricted", "restricted open shell", "generalised"]

# Orbitals of a nearly dependent basis are orthonormal to about 1e-8.
_ORTHONORMAL = 1e-5


@dataclass(frozen=True, eq=False)
class Reference:
    """The determinant that the states are excited from. Its attributes are private."""

    _basis: Basis
    _mo_coeff: Host  # (2 nao, nmo), occupied first
    _nocc: int
    _labels: Host  # per spinor: its index in the SCF object, and 2m_s or else 0
    _kind: Kind
    _xc: str
    _e_tot: float
    _spin_orbit: bool

    @property
    def _name(self) -> str:
        """The formula and the charge, such as H2O+ or SO4(2-)."""
        charge = round(self._basis.charges.sum()) - self._nocc
        sign = "+" * (charge > 0) + "-" * (charge < 0)
        return self._basis.formula + (f"({abs(charge)}{sign})" if abs(charge) > 1 else sign)

    def __repr__(self) -> str:
        return f"Reference({self._kind}, {self._xc}, {self._nocc} electrons)"


def scf_kind(mf: Any) -> Kind:
    """gpu4pyscf's classes do not derive from PySCF's, so this goes by their names."""
    names = {cls.__name__ for cls in type(mf).__mro__}
    if "GHF" in names:
        return "generalised"
    if "ROHF" in names:
        return "restricted open shell"
    if "UHF" in names:
        return "unrestricted"
    if "RHF" in names:
        return "restricted"
    raise InputError(
        f"a {type(mf).__name__} is no restricted, unrestricted or generalised SCF object; "
        "pass PySCF's RHF, UHF, ROHF or GHF, or the Kohn-Sham form of one"
    )


def spinors(mf: Any) -> tuple[Host, Host, Host]:
    """Two-component orbitals with their occupations and labels: α ones first, then β."""
    kind = scf_kind(mf)
    coeff, occupation = _stacked(mf.mo_coeff), _stacked(mf.mo_occ).astype(float)
    coeff = coeff.astype(complex) if coeff.imag.any() else coeff.real.astype(float)
    nao, nmo = mf.mol.nao_nr(), occupation.shape[-1]
    shape = {"generalised": (2 * nao, nmo), "unrestricted": (2, nao, nmo)}.get(kind, (nao, nmo))
    if coeff.shape != shape or occupation.shape[:-1] != shape[:-2]:
        raise InputError(
            f"mo_coeff {coeff.shape} and mo_occ {occupation.shape} do not suit a {kind} "
            f"reference with {nao} basis functions; run the SCF again on this molecule"
        )
    if not (np.isfinite(coeff).all() and np.isfinite(occupation).all()):
        raise InputError("the orbitals or their occupations hold NaN or infinity; repeat the SCF")
    if kind == "generalised":
        return coeff, occupation, np.column_stack([np.arange(nmo), np.zeros(nmo, dtype=int)])
    if kind == "restricted":
        coeff, occupation = np.array([coeff, coeff]), np.array([occupation, occupation]) / 2
    elif kind == "restricted open shell":
        major = np.minimum(occupation, 1)
        order = 1 if mf.mol.spin >= 0 else -1
        coeff, occupation = np.array([coeff, coeff]), np.array([major, occupation - major][::order])
    zero = np.zeros_like(coeff[0])
    labels = np.column_stack([np.tile(np.arange(nmo), 2), np.repeat([1, -1], nmo)])
    return np.block([[coeff[0], zero], [zero, coeff[1]]]), occupation.ravel(), labels


def _stacked(arrays: Any) -> Host:
    if not isinstance(arrays, list | tuple):
        return to_host(arrays)
    parts = [np.asarray(part) if np.isscalar(part) else to_host(part) for part in arrays]
    if len({part.shape for part in parts}) != 1:
        raise InputError("there are not as many α as β orbitals; run the SCF again")
    return np.array(parts)


def make_reference(mf: Any, *, spin_orbit: bool) -> Reference:
    coeff, occupation, labels = spinors(mf)
    occupied = np.abs(occupation - 1) < 1e-10
    if not np.all(occupied | (np.abs(occupation) < 1e-10)):
        raise InputError(
            "the reference has fractional occupations, which change the response; converge a "
            "single determinant, without smearing or frac_occ, unrestricted if need be"
        )
    if not occupied.any():
        raise InputError("the reference has no electrons; check the charge")
    order = np.argsort(~occupied, kind="stable")
    reference = Reference(
        _basis=Basis.of(mf.mol),
        _mo_coeff=np.ascontiguousarray(coeff[:, order]),
        _nocc=int(occupied.sum()),
        _labels=labels[order],
        _kind=scf_kind(mf),
        _xc=str(getattr(mf, "xc", "hf")),
        _e_tot=float(mf.e_tot),
        _spin_orbit=spin_orbit,
    )
    metric = over_spinors(reference._mo_coeff, reference._basis.overlap)
    error = np.abs(metric - np.eye(len(metric))).max()
    if error > _ORTHONORMAL:
        raise InputError(
            f"the orbitals are not orthonormal in this molecule's basis (off by {error:.1e}); "
            "run the SCF again if the geometry or the basis has changed"
        )
    return reference


def over_spinors(mo_coeff: Array, operator: Array) -> Array:
    """A spin-free operator, or a stack of them, from basis functions to spinors."""
    nao = operator.shape[-1]
    if is_complex(operator) or is_complex(mo_coeff):
        mo_coeff, operator = as_complex(mo_coeff), as_complex(operator)
    alpha, beta = mo_coeff[:nao, :], mo_coeff[nao:, :]
    return dagger(alpha) @ operator @ alpha + dagger(beta) @ operator @ beta


def spin_over_spinors(mo_coeff: Array, overlap: Array) -> Array:
    """s_x, s_y and s_z over spinors, (3, nmo, nmo)."""
    backend = Backend.of(mo_coeff)
    nao = overlap.shape[0]
    if is_complex(mo_coeff):
        overlap = as_complex(overlap)
    alpha, beta = mo_coeff[:nao, :], mo_coeff[nao:, :]
    raising = as_complex(dagger(alpha) @ overlap @ beta)
    z = as_complex(dagger(alpha) @ overlap @ alpha - dagger(beta) @ overlap @ beta)
    lowering = dagger(raising)
    return 0.5 * backend.xp.stack([raising + lowering, 1j * (lowering - raising), z])
