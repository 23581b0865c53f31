"""Methylene's singlet-triplet gap: flip one spin of the triplet, and read off the labels."""

from pyscf import gto
from pyscf.data.nist import HARTREE2EV

import s2x

atoms = "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"
mf = gto.M(atom=atoms, basis="cc-pvdz", spin=2, verbose=0).UKS(xc="b3lyp").run()
states = s2x.tda(mf, nstates=4, sector="flip-down")
print(states)

singlet, triplet = (states.e[states.labels.index(name)] for name in ("singlet", "triplet"))
print(f"\nVertical gap: the singlet is {(singlet - triplet) * HARTREE2EV:.2f} eV above the triplet")
