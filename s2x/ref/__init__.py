"""References: the layer that talks to PySCF and gpu4pyscf."""

from s2x.ref._noncollinear_scf import noncollinear_scf
from s2x.ref._reference import Reference

__all__ = ["Reference", "noncollinear_scf"]
