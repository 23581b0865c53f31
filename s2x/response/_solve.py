"""Solve the sectors one after the other, and gather their roots over the reference's spinors."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from s2x._report import warn
from s2x.errors import AccuracyWarning, InputError
from s2x.ref._mean_field import MeanField
from s2x.response._casida import build_operators
from s2x.response._davidson import Davidson, Limits, davidson_bytes
from s2x.response._dense import dense_bytes, solve_dense
from s2x.response._space import Sector, sectors
from s2x.response._spectrum import Solution, Target
from s2x.response._zero_modes import Kind, NullSpace, keeps_zero_modes, null_space
from s2x.xp._backend import Host
from s2x.xp._memory import Budget

# Hartree; a zero mode that is further off shows an error worth telling
_GOOD_ZERO_MODE = 1e-4


class Root(NamedTuple):
    """A state. Only roots with the same `block` can be mixed."""

    e: float
    x: Host
    y: Host
    block: tuple[str, int | None]
    is_zero_mode: bool
    converged: bool


@dataclass
class Response:
    """At least the states asked for, with every degenerate set whole."""

    roots: list[Root] = field(default_factory=list)
    imaginary: list[float] = field(default_factory=list)
    modes: list[tuple[Kind, float]] = field(default_factory=list)
    complete: bool = True
    products: int = 0


def needs_dense(solver: str, size: int, count: int) -> bool:
    """For "auto": whether the whole matrix takes no more products than an iteration."""
    return solver == "dense" or (solver == "auto" and size <= max(60, 6 * count))


def solve(
    mean_field: MeanField, choice: str, solver: str, target: Target, limits: Limits, *, tda: bool
) -> Response:
    response = Response()
    for sector in sectors(mean_field, choice, tda=tda):
        energies = np.sort([root.e for root in response.roots])
        count = min(math.ceil(target.count / len(sector.images)), sector.excitations)
        own = Target(count, target.cut(energies), target.tie)
        try:
            solution, products = _solve_sector(mean_field, sector, solver, own, limits, tda=tda)
        except FloatingPointError as error:
            raise InputError(
                f"the kernel of {mean_field.setup.model.xc} is NaN or infinite on this density; "
                "choose another functional or grid"
            ) from error
        _gather(response, sector, solution)
        response.products += products
    return response


def _solve_sector(
    mean_field: MeanField, sector: Sector, solver: str, target: Target, limits: Limits, *, tda: bool
) -> tuple[Solution, int]:
    memory = mean_field.memory
    dense = needs_dense(solver, sector.excitations, target.count)
    dense = dense and (solver == "dense" or dense_bytes(sector) <= memory.solve)
    least = dense_bytes(sector) if dense else davidson_bytes(sector, target.count)
    for_solver = least if dense else max(least, min(3 * least, memory.solve / 2))
    operator, make_guide = build_operators(mean_field, sector, Budget(memory.solve - for_solver))
    null = None
    if keeps_zero_modes(mean_field, sector):
        if not tda:
            null = null_space(mean_field, operator)
            _warn_of_error(null, sector)
        elif sector.kernel == "flip" and not all(map(len, mean_field.occupied)):
            # With electrons of one spin there is no Y, so the mode still tests the kernel.
            _warn_of_error(null_space(mean_field, operator), sector)
    if dense:
        solution = solve_dense(operator, null, target)
    else:
        limits = replace(limits, memory=for_solver)
        solution = Davidson(operator, make_guide, null, target, limits).solve()
    return solution, operator.products


def _warn_of_error(null: NullSpace, sector: Sector) -> None:
    if null.error <= max(_GOOD_ZERO_MODE, 3 * null.gradient):
        return
    if sector.kernel == "flip":
        cause = (
            "The multicollinear kernel of a GGA is ill-defined where one spin has no density; "
            'use an LDA, Hartree-Fock or kernel="collinear"'
        )
    else:
        cause = "Use a finer grid, or more spin_samples for a noncollinear state"
    warn(
        f"a rotation that should cost no energy costs {null.error:.1e} Hartree in the sector "
        f'"{sector.name}", and its roots may be off by as much. {cause}',
        AccuracyWarning,
    )


def _gather(response: Response, sector: Sector, solution: Solution) -> None:
    energies, vectors = solution.states
    for image in sector.images:
        response.imaginary += solution.imaginary.tolist()
        response.modes += solution.modes
        if len(energies):
            x, y = sector.expand(vectors, image)
            response.roots += [
                Root(float(e), x[k], y[k], (sector.name, image.delta_ms), bool(zero), bool(done))
                for k, (e, zero, done) in enumerate(
                    zip(energies, solution.is_zero_mode, solution.converged, strict=True)
                )
            ]
    response.complete &= solution.complete
