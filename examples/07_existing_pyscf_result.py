"""<S^2> for a calculation that PySCF has already finished."""

from pyscf import gto

import s2x

mol = gto.M(atom="N 0 0 0; H 0 0.8 0.64; H 0 -0.8 0.64", basis="6-31g", spin=1, verbose=0)
td = mol.UKS(xc="pbe0").run().TDDFT().run(nstates=5)

print("   Hartree  commutator   amplitude    bilinear")
values = [s2x.spin_square(td, convention) for convention in ("commutator", "amplitude", "bilinear")]
for e, *squares in zip(td.e, *values, strict=True):
    print(f"{e:10.6f}" + "".join(f"{s2:12.4f}" for s2 in squares))
