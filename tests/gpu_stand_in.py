"""Run gpu4pyscf's own Python code without a GPU. For tests only.

CuPy becomes a subclass of NumPy's array, the CUDA libraries become stubs that raise, and PySCF
stands in for the few kernels that are needed. What that leaves unproven is in docs/gpu.md.
"""

import contextlib
import importlib.abc
import importlib.util
import sys
import types
from unittest import mock

import array_api_compat.numpy
import numpy as np
import scipy.linalg
from pyscf import df, lib, scf
from pyscf.dft import numint

FREE_BYTES = 10**9
ONLY_ON_CPU = (268, 269)  # MN15, which the CUDA build of libxc lacks


class DeviceArray(np.ndarray):
    __module__ = "cupy"

    def __new__(cls, shape, dtype=float, memptr=None, strides=None, order="C"):
        """With `memptr`, a view of another array's buffer, as in CuPy."""
        return np.ndarray.__new__(cls, shape, dtype, buffer=memptr, order=order)

    @property
    def data(self):
        return np.asarray(self).ravel(order="K").view(np.uint8)

    def get(self, *_, **__):
        return np.array(self)

    def set(self, values, *_):
        self[...] = values

    def __array_wrap__(self, array, context=None, return_scalar=False):
        return np.asarray(array).view(DeviceArray)

    def __array_function__(self, *call):
        return on_device(super().__array_function__(*call))


def on_device(value):
    if isinstance(value, np.ndarray | np.inexact):
        return value if isinstance(value, DeviceArray) else np.asarray(value).view(DeviceArray)
    if type(value) in (tuple, list):
        return type(value)(map(on_device, value))
    return value


class Device:
    id = 0

    def __init__(self, *_):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def synchronize(self):
        pass


class Imitation(types.ModuleType):
    """NumPy's functions with results on the "device", and a mock for every other name."""

    def __init__(self, name, source=None):
        super().__init__(name)
        self.__path__, self._source = [], source

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        if not hasattr(self._source, name):
            value = mock.MagicMock(name=f"{self.__name__}.{name}")
        elif isinstance(original := getattr(self._source, name), types.ModuleType):
            value = Imitation(f"{self.__name__}.{name}", original)
        elif callable(original) and not isinstance(original, type):

            def value(*arguments, device=None, blocking=None, **options):
                return on_device(original(*arguments, **options))
        else:
            value = original
        setattr(self, name, value)
        return value


class Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name, *_):
        if name.partition(".")[0] in ("cupy", "cupyx", "cupy_backends"):
            return importlib.util.spec_from_loader(name, self, is_package=True)
        return None

    def create_module(self, spec):
        sources = {"cupy": np, "cupy.linalg": np.linalg, "cupyx.scipy.linalg": scipy.linalg}
        return Imitation(spec.name, sources.get(spec.name))

    def exec_module(self, module):
        pass


class NativeLibrary:
    """Answers 0 while gpu4pyscf is being imported, and raises after."""

    importing = True

    def __getattr__(self, name):
        def kernel(*_):
            if not NativeLibrary.importing:
                raise NotImplementedError(f"{name} is a CUDA kernel")
            return 0

        return kernel


def install():
    """Import gpu4pyscf over the stand-in. This changes the process for good."""
    sys.meta_path.insert(0, Finder())
    import cupy
    import cupy.cuda
    import cupy.cuda.runtime as runtime

    cupy.ndarray, cupy.cuda.Device, cupy.__version__ = DeviceArray, Device, "14.3.0"
    cupy.asnumpy, cupy.is_available = np.asarray, lambda: True
    cupy.fuse = lambda *_, **__: lambda function: function
    cupy.get_default_memory_pool().free_bytes.return_value = 0
    cupy.get_default_memory_pool().used_bytes.return_value = 0
    cupy.get_default_memory_pool().get_limit.return_value = FREE_BYTES
    runtime.getDeviceCount, runtime.getDevice = lambda: 1, lambda: 0
    runtime.memGetInfo = lambda: (FREE_BYTES, FREE_BYTES)
    runtime.getDeviceProperties = lambda _: mock.MagicMock(__getitem__=lambda *_: FREE_BYTES)
    sys.modules["array_api_compat.cupy"] = Imitation(
        "array_api_compat.cupy", array_api_compat.numpy
    )
    DeviceArray.device = property(Device)

    # The CUDA build of libxc is a package of its own.
    functionals = sys.modules["gpu4pyscf.dft.libxc"] = types.ModuleType("libxc")
    vars(functionals).update(vars(numint.libxc))

    load = np.ctypeslib.load_library
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch("ctypes.CDLL", lambda *_, **__: NativeLibrary()))
        stack.enter_context(mock.patch("ctypes.util.find_library", lambda name: name))
        stack.enter_context(
            mock.patch(
                "numpy.ctypeslib.load_library",
                lambda name, path: (
                    NativeLibrary() if "gpu4pyscf" in str(path) else load(name, path)
                ),
            )
        )
        import gpu4pyscf  # noqa: F401
    NativeLibrary.importing = False
    _replace_kernels()


def _replace_kernels():
    from gpu4pyscf.df import df as gpu_df
    from gpu4pyscf.dft import gen_grid, libxc
    from gpu4pyscf.dft import numint as gpu_numint
    from gpu4pyscf.scf import hf, j_engine, jk

    def present_functions(grids, opt):
        """Blocks as the library screens them: only the sorted functions that do not vanish."""
        for start in range(0, len(grids.weights), gpu_numint.MIN_BLK_SIZE):
            coords = np.asarray(grids.coords[start : start + gpu_numint.MIN_BLK_SIZE])
            values = numint.eval_ao(opt._sorted_mol, coords)
            present = np.flatnonzero(np.abs(values).max(axis=0) > 1e-12)
            yield 0, on_device(present), present, None, None

    def eval_ao(mol, coords, deriv, screening_info, out, **_):
        assert len(coords) % 256 == 0
        values = numint.eval_ao(mol, np.asarray(coords), deriv).reshape(len(out), len(coords), -1)
        out[...] = values[:, :, screening_info[1]].transpose(0, 2, 1)
        return out if deriv else out[0]

    def build(self, *, omega=None):
        with self.mol.with_range_coulomb(omega):
            packed = df.incore.cholesky_eri(
                self.mol, auxmol=df.make_auxmol(self.mol, self.auxbasis)
            )
        rows, columns = np.tril_indices(self.mol.nao)
        self.nao, self._cderi = self.mol.nao, [on_device(packed)]
        self._cderi_idx = rows * self.nao + columns, None
        return self

    def fill_symmetric(packed, pairs, nao, start, stop, out):
        out[...] = lib.unpack_tril(np.asarray(packed).T[start:stop]).transpose(1, 2, 0)
        return out

    def direct(which):
        def kernel(mol, dm, hermi, _, omega=None, *factors):
            assert isinstance(dm, DeviceArray)
            assert dm.dtype == np.float64
            return on_device(scf.hf.get_jk(mol, np.asarray(dm), hermi, omega=omega)[which])

        return kernel

    def functional(code, spin, omega):
        return types.SimpleNamespace(on_gpu=code not in ONLY_ON_CPU, func_id=code)

    def eval_xc_eff(_, code, rho, deriv, omega, xctype, *, spin, **__):
        assert isinstance(rho, DeviceArray)
        values = numint.NumInt().eval_xc_eff(code, np.asarray(rho), deriv, omega, xctype, spin=spin)
        return on_device(values)

    gen_grid.Grids.get_non0ao_idx = lambda grids, opt: list(present_functions(grids, opt))
    hf.get_hcore = lambda mol: on_device(scf.hf.get_hcore(mol))
    gpu_numint.eval_xc_eff = eval_xc_eff
    gpu_numint.eval_ao, libxc.XCfun = eval_ao, functional
    gpu_df.DF.build, gpu_df.fill_symmetric = build, fill_symmetric
    j_engine.get_j, jk.get_k = direct(0), direct(1)
    j_engine._VHFOpt = jk._VHFOpt = mock.MagicMock()
