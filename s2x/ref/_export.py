"""Orbitals in molden and cube files."""

from pathlib import Path

import numpy as np
from pyscf.tools import cubegen, molden

from s2x.errors import InputError
from s2x.ref._basis import Basis
from s2x.xp._backend import Host
from s2x.xp._linalg import chunks

_PURE = 1e-8
_HIGHEST_MOLDEN_SHELL = 4


def spatial_part(spinor: Host) -> tuple[Host, str] | None:
    """The real orbital and the spin of a spinor, if it is that simple but for a phase."""
    spinor = spinor / spinor[np.abs(spinor).argmax()] * np.abs(spinor).max()
    for own, spin in zip(spinor.reshape(2, -1), ("Alpha", "Beta"), strict=True):
        if np.linalg.norm(own.real) ** 2 > (1 - _PURE) * np.linalg.norm(spinor) ** 2:
            return own.real, spin
    return None


def write_molden(path: Path, basis: Basis, spinors: Host, energies: Host, weights: Host) -> None:
    parts = [spatial_part(spinor) for spinor in spinors.T]
    simple = [part for part in parts if part is not None]
    if len(simple) < len(parts):
        raise InputError(
            "a molden file holds only real orbitals of one spin, and these are complex or mix "
            "α and β; write cube files instead"
        )
    if basis.shells[:, 1].max() > _HIGHEST_MOLDEN_SHELL:
        raise InputError("a molden file holds no shells beyond g; write cube files instead")
    with path.open("w", encoding="ascii") as file:
        molden.header(basis.mol, file, ignore_h=False)
        for spin in ("Alpha", "Beta"):
            own = [index for index, part in enumerate(simple) if part[1] == spin]
            if own:
                coeff = np.column_stack([simple[index][0] for index in own])
                molden.orbital_coeff(
                    basis.mol, file, coeff, spin, None, energies[own], weights[own], ignore_h=False
                )


def write_cube(path: Path, basis: Basis, spinor: Host, points: int) -> None:
    """The orbital with its sign, or its density if it is complex or mixes spins."""
    cube = cubegen.Cube(basis.mol, points, points, points, margin=4.0)
    coords, simple = cube.get_coords(), spatial_part(spinor)
    values = np.empty(len(coords))
    for part in chunks(len(coords), 2000):
        ao = basis.mol.eval_gto("GTOval", coords[part])
        if simple is None:
            values[part] = (np.abs(ao @ spinor.reshape(2, -1).T) ** 2).sum(axis=1)
        else:
            values[part] = ao @ simple[0]
    comment = "Density of a spinor" if simple is None else f"{simple[1]} orbital"
    cube.write(values.reshape(points, points, points), str(path), comment=comment)
