"""The same script on a laptop and on a GPU workstation."""

from pyscf import gto

import s2x

mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="cc-pvdz", verbose=0)
mf = mol.RKS(xc="b3lyp").density_fit().run()

# "auto" takes a GPU if one works; "cupy" insists on it.
for backend in ("numpy", "auto", "cupy"):
    try:
        states = s2x.tddft(mf, nstates=4, backend=backend)
        print(f"{backend:<6} ran on {states.backend}: {states.e.round(6)}")
    except s2x.InputError as error:
        print(f"{backend:<6} was refused: {error}")
