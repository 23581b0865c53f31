"""The entry points: check, build, solve, wrap."""

import math
import sys
from typing import Any

import numpy as np

from s2x import _degenerate
from s2x._analysis import Analysis
from s2x._options import check_callback, check_choice, check_count, check_positive
from s2x._report import Callback, warn
from s2x._states import States, ZeroMode
from s2x.errors import AccuracyWarning, ConvergenceWarning, InputError, InstabilityWarning
from s2x.ref._foreign import read_states
from s2x.ref._mean_field import MeanField, Setup
from s2x.ref._model import on_gpu
from s2x.response._davidson import Limits
from s2x.response._solve import Request, Response, Root, check_feasible, solve
from s2x.spin._square import Square, check_amplitudes, check_convention
from s2x.xp._backend import Backend, Host
from s2x.xp._linalg import runs
from s2x.xp._memory import MEGABYTE, Memory
from s2x.xp._select import memory_for, on_device, select_backend

SECTORS = ("all", "conserving", "flip-down", "flip-up")
KERNELS = ("multicollinear", "collinear")
SOLVERS = ("auto", "dense", "davidson")
MAX_CYCLE = 200
_NEARLY_NORMLESS = 0.95  # |Y|/|X|


def tddft(
    mf: Any,
    nstates: int = 5,
    *,
    sector: str = "all",
    kernel: str = "multicollinear",
    solver: str = "auto",
    frozen: Any = None,
    conv_tol: float = 1e-5,
    max_cycle: int = MAX_CYCLE,
    max_memory: float | None = None,
    backend: Any = None,
    device: Any = None,
    callback: Callback | None = None,
) -> States:
    """The lowest states of a converged SCF object by two-component TDDFT, each with its ⟨S²⟩.

    Args:
        mf: Restricted, unrestricted, restricted open-shell or generalised, from PySCF or
            gpu4pyscf. It is not changed.
        sector: "all", or for a collinear reference "conserving", "flip-down" or "flip-up".
        kernel: "multicollinear", or "collinear", which has no XC term in spin flips.
        solver: "auto", "dense" or "davidson".
        frozen: As in PySCF: a number of lowest orbitals, a list, or a list for each spin.
        conv_tol: The largest norm of a residual.
        max_cycle: The most Davidson cycles in one sector.
        max_memory: In MB. By default that of `mf`, or on a GPU what is free there.
        backend: "numpy", "cupy", "auto" or an Array API namespace. By default, where `mf` is.
        device: A device of that backend.
        callback: Is called with a `Progress` after each cycle.

    Raises:
        InputError: For a bad option, or a reference whose response is not implemented.
    """
    return _run("tddft", **locals())


def tda(
    mf: Any,
    nstates: int = 5,
    *,
    sector: str = "all",
    kernel: str = "multicollinear",
    solver: str = "auto",
    frozen: Any = None,
    conv_tol: float = 1e-5,
    max_cycle: int = MAX_CYCLE,
    max_memory: float | None = None,
    backend: Any = None,
    device: Any = None,
    callback: Callback | None = None,
) -> States:
    """As `tddft`, in the Tamm-Dancoff approximation, where Y = 0."""
    return _run("tda", **locals())


def spin_square(td: Any, convention: str = "commutator") -> Host:
    """⟨S²⟩ of each root of a finished TDA or TDDFT calculation of another program.

    `td` is from PySCF, pyscf-forge or gpu4pyscf. Degenerate roots, which that program mixes at
    will, get the values of their unmixed states in ascending order.
    """
    check_convention(convention)
    reference, e, x, y, converged = read_states(td)
    analysis = Analysis.on_numpy(reference, MEGABYTE * td._scf.max_memory)
    spin = analysis.spin()
    check_amplitudes(spin, x, y)
    square = Square(spin, reference._nocc)
    if not converged.all():
        warn(
            f"the roots {np.flatnonzero(~converged).tolist()} (counted from 0) are not converged, "
            "so neither is their <S^2>; raise td.max_cycle, or solve with s2x.tddft",
            ConvergenceWarning,
        )
    shares = np.linalg.norm(y, axis=(1, 2)) / np.linalg.norm(x, axis=(1, 2))
    if np.any(shares > _NEARLY_NORMLESS):
        warn(
            f"the roots {np.flatnonzero(shares > _NEARLY_NORMLESS).tolist()} (counted from 0) have "
            "almost no norm and may be improper zero modes, whose <S^2> means nothing; s2x.tddft "
            "tells them apart",
            AccuracyWarning,
        )
    order = np.flatnonzero(converged)[np.argsort(e[converged], kind="stable")]
    for run in runs(e[order], _degenerate.tie(reference._spin_orbit)):
        own = np.sort(order[run])
        if _degenerate.are_independent(x[own], y[own]):
            x[own], y[own] = _degenerate.by_spin(square, analysis.backend, x[own], y[own])
    return square.reference + analysis.change(square, x, y, convention)


def prepare(
    method: str, mf: Any, backend: Any, device: Any, callback: Callback | None, **options: Any
) -> tuple[Setup, Request, Backend, Memory]:
    """Make every check that needs no long work."""
    check_count("nstates", options["nstates"])
    check_choice("sector", options["sector"], SECTORS)
    check_choice("kernel", options["kernel"], KERNELS)
    check_choice("solver", options["solver"], SOLVERS)
    check_positive("conv_tol", options["conv_tol"])
    if options["conv_tol"] > 0.01:
        raise InputError("conv_tol above 0.01 leaves even the order of the states open; lower it")
    check_count("max_cycle", options["max_cycle"])
    if options["max_memory"] is not None:
        check_positive("max_memory", options["max_memory"])
    check_callback(callback)
    setup = Setup.of(mf, options["frozen"], multicollinear=options["kernel"] == "multicollinear")
    default = "cupy" if on_gpu(mf) else "numpy"
    chosen = select_backend(default if backend is None else backend, device)
    request = Request(
        tda=method == "tda",
        sector=options["sector"],
        solver=options["solver"],
        nstates=int(options["nstates"]),
        tie=_degenerate.tie(setup.reference._spin_orbit),
        limits=Limits(float(options["conv_tol"]), int(options["max_cycle"]), callback),
    )
    with on_device(chosen):
        memory = memory_for(chosen, options["max_memory"], mf.max_memory)
    check_feasible(setup, request, memory)
    return setup, request, chosen, memory


def _run(method: str, **options: Any) -> States:
    setup, request, chosen, memory = prepare(method, **options)
    with (
        on_device(chosen),
        chosen.blas_for(math.inf if request.solver == "dense" else setup.model.mol.nao),
    ):
        if setup.model.nonlocal_part is not None:
            warn(
                "the VV10 term is in the Fock matrix but not in the kernel, as in PySCF",
                AccuracyWarning,
            )
        response = solve(MeanField(setup, chosen, memory), request)
        settings = {
            "method": method,
            "nstates": request.nstates,
            **{name: options[name] for name in ("sector", "kernel", "solver")},
            "frozen": np.flatnonzero(~setup.active).tolist(),
            "conv_tol": request.limits.conv_tol,
            "max_cycle": request.limits.max_cycle,
            "max_memory": memory.limit / MEGABYTE,
            "backend": chosen.name,
            "density_fit": setup.model.fitting is not None,
            "products": response.products,
            "versions": _versions(),
        }
        states = _wrap(response, request, Analysis(setup.reference, chosen, memory.limit), settings)
    _warn_of_outcome(states)
    return states


def _wrap(
    response: Response, request: Request, analysis: Analysis, settings: dict[str, Any]
) -> States:
    reference, square = analysis.reference, analysis.spin_square()
    roots = sorted(response.roots, key=lambda root: root.e)
    energies = np.array([root.e for root in roots])
    ranked: list[tuple[float, Root]] = []
    for run in runs(energies, request.tie):
        if run[0] < request.nstates or any(roots[k].is_zero_mode for k in run):
            ranked += _ordered_by_spin([roots[k] for k in run], square, analysis)
    modes = [ZeroMode("proper", root.e, change) for change, root in ranked if root.is_zero_mode]
    modes += [ZeroMode(kind, e, 0.0) for kind, e in response.modes]
    ranked = ranked[: request.nstates]
    kept = [root for _, root in ranked]
    shape = (len(kept), reference._nocc, reference._mo_coeff.shape[1] - reference._nocc)
    x, y = (np.array([root[part] for root in kept]).reshape(shape) for part in (1, 2))
    if not np.iscomplexobj(reference._mo_coeff) and not (x.imag.any() or y.imag.any()):
        x, y = x.real, y.real
    x, y = _degenerate.with_fixed_phase(x, y)
    generalised = reference._kind == "generalised"
    return States(
        e=energies[: len(kept)],
        delta_s2=np.array([change for change, _ in ranked], dtype=float),
        s2_ref=square.reference,
        delta_ms=np.array([None if generalised else root.block[1] for root in kept], dtype=float),
        converged=np.array([root.converged for root in kept], dtype=bool),
        complete=response.complete,
        is_zero_mode=np.array([root.is_zero_mode for root in kept], dtype=bool),
        zero_modes=tuple(modes),
        imaginary=np.sort(response.imaginary),
        settings=settings,
        _x=x,
        _y=y,
        _analysis=analysis,
    )


def _ordered_by_spin(
    degenerate: list[Root], square: Square, analysis: Analysis
) -> list[tuple[float, Root]]:
    """A degenerate set with M^s diagonal, as (Δ⟨S²⟩, root) in ascending order."""
    ranked = []
    for key in dict.fromkeys((root.block, root.is_zero_mode) for root in degenerate):
        own = [root for root in degenerate if (root.block, root.is_zero_mode) == key]
        x, y = np.array([root.x for root in own]), np.array([root.y for root in own])
        x, y = _degenerate.by_spin(square, analysis.backend, x, y)
        converged = all(root.converged for root in own)
        for k, change in enumerate(analysis.change(square, x, y, "commutator")):
            ranked.append((float(change), own[k]._replace(x=x[k], y=y[k], converged=converged)))
    changes = np.array([change for change, _ in ranked])
    order = np.argsort(changes)
    # The components of a multiplet differ in ⟨S²⟩ by noise at most, and go by their M_s.
    return [
        ranked[k]
        for run in runs(changes[order], 1e-7)
        for k in sorted(order[run], key=lambda k: (ranked[k][1].block[1] or 0, k))
    ]


def _warn_of_outcome(states: States) -> None:
    if not (states.converged.all() and states.complete):
        unconverged = np.flatnonzero(~states.converged).tolist()
        which = (
            f"the states {unconverged} (counted from 0) are not converged, and "
            if unconverged
            else ""
        )
        warn(
            f"the solver stopped early: {which}lower states or unstable modes may be missing; "
            'raise max_cycle, or use solver="dense"',
            ConvergenceWarning,
        )
    if len(states.imaginary):
        warn(
            f"the reference is unstable: {len(states.imaginary)} modes have a complex energy, up "
            f"to {states.imaginary[-1]:.4f}i Hartree. They are in `imaginary`, and are not states. "
            "Converge a lower SCF solution (mf.stability(), an unrestricted or a noncollinear "
            "one), or use tda",
            InstabilityWarning,
        )
    undecided = sum(mode.kind == "undecided" for mode in states.zero_modes)
    if undecided:
        warn(
            f"{undecided} modes near zero may or may not be states, and are listed only in "
            "`zero_modes`; converge the SCF more tightly, or use a finer grid",
            AccuracyWarning,
        )


def _versions() -> dict[str, str]:
    names = ("s2x", "pyscf", "numpy", "scipy", "cupy", "gpu4pyscf")
    modules = {name: sys.modules.get(name) for name in names}
    return {name: str(getattr(each, "__version__", "")) for name, each in modules.items() if each}
