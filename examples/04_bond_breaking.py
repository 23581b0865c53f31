"""Break lithium hydride. Its ground state is a root of negative energy from the triplet."""

from pyscf import gto

import s2x

print("R (A)    singlet   <S^2>    triplet   <S^2>")
dm = None
# From the atoms inward, so that the reference stays the same triplet
for length in (5.0, 4.0, 3.0, 2.5, 2.0, 1.6, 1.3):
    mol = gto.M(atom=f"Li 0 0 0; H 0 0 {length}", basis="cc-pvdz", spin=2, verbose=0)
    mf = mol.UHF().run(dm, conv_tol=1e-10)
    dm = mf.make_rdm1()
    states = s2x.tda(mf, nstates=4, sector="flip-down")
    lowest = [states.labels.index(name) for name in ("singlet", "triplet")]
    print(
        f"{length:5.1f}", *(f"{mf.e_tot + states.e[k]:10.5f} {states.s2[k]:7.4f}" for k in lowest)
    )
