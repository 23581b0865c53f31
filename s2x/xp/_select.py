"""Turn the user's `backend` and `device` into a `Backend`, or say why not."""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import array_api_compat.numpy

from s2x.errors import InputError
from s2x.xp._backend import Backend, namespace
from s2x.xp._memory import MEGABYTE, Memory

_GPU_SHARE = 0.8  # of the free memory; gpu4pyscf and the allocator need the rest
_OR_CPU = 'or use backend="numpy"'


def select_backend(backend: Any, device: Any = None) -> Backend:
    """Resolve "numpy", "cupy", "auto" or a namespace. A GPU is probed only when asked for."""
    name = backend if isinstance(backend, str) else getattr(backend, "__name__", "")
    name = name.removeprefix("array_api_compat.")
    if name == "auto":
        try:
            return _cupy_backend(device)
        except InputError:
            return Backend(array_api_compat.numpy)
    if name == "cupy":
        return _cupy_backend(device)
    if name == "numpy":
        if device not in (None, "cpu"):
            raise InputError(f'NumPy has no device {device!r}; leave it out, or use backend="cupy"')
        return Backend(array_api_compat.numpy)
    if not hasattr(backend, "asarray"):
        raise InputError(
            f'backend must be "numpy", "cupy", "auto" or an Array API namespace, not {backend!r}'
        )
    try:
        probe = backend.asarray([1j], dtype=backend.complex128, device=device)
    except Exception as error:
        raise InputError(
            f"{name} cannot hold complex128 on device {device!r} ({error}); choose another device"
        ) from error
    return Backend(namespace(probe), device)


@contextmanager
def on_device(backend: Backend) -> Iterator[None]:
    """Make the backend's GPU the current one, which is where gpu4pyscf allocates."""
    if backend.is_gpu:
        with backend.device:
            yield
    else:
        yield


def memory_for(backend: Backend, megabytes: float | None, default: float) -> Memory:
    """The user's limit or the SCF's `default`. On the current GPU, its free memory rules."""
    if not backend.is_gpu:
        return Memory(MEGABYTE * (megabytes or default), backend)
    cupy = importlib.import_module("cupy")
    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    return Memory(min(_GPU_SHARE * free, MEGABYTE * (megabytes or math.inf)), backend)


def _cupy_backend(device: Any) -> Backend:
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:
        raise InputError(
            f"CuPy cannot be imported ({error}); install s2x with its extra cuda12 or cuda13, "
            + _OR_CPU
        ) from error
    try:
        if not cupy.is_available():
            raise RuntimeError("CuPy finds no device")
        chosen = device if isinstance(device, cupy.cuda.Device) else cupy.cuda.Device(device)
        with chosen:
            float(cupy.ones(2).sum())
    except Exception as error:
        raise InputError(
            f"no usable GPU ({error}); check the driver with nvidia-smi, and "
            f"CUDA_VISIBLE_DEVICES, {_OR_CPU}"
        ) from error
    try:
        importlib.import_module("gpu4pyscf")
    except Exception as error:
        raise InputError(
            f"gpu4pyscf cannot be imported ({error}); {_import_remedy(error)}, {_OR_CPU}"
        ) from error
    return Backend(importlib.import_module("array_api_compat.cupy"), chosen)


def _import_remedy(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError):
        return "install s2x with its extra cuda12 or cuda13"
    if isinstance(error, ImportError):
        return "install the CUDA toolkit, whose libraries it needs"
    if isinstance(error, OSError):
        return (
            "it needs unversioned CUDA libraries such as libcusolver.so, which pip's packages "
            "lack, so put the CUDA toolkit on LD_LIBRARY_PATH"
        )
    return "check that the NVIDIA driver suits the CUDA version"
