"""Time, peak memory and the machine's own speed."""

import os
import platform
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyscf
from pyscf import lib


class Measured(NamedTuple):
    """`peak` is in MB above what the process held before."""

    value: Any
    seconds: float
    peak: float


def measure(function: Callable[[], Any]) -> Measured:
    done = threading.Event()
    sizes = [lib.current_memory()[0]]

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(lib.current_memory()[0])

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        value = function()
    finally:
        seconds = time.perf_counter() - start
        done.set()
        watcher.join()
    return Measured(value, seconds, max(sizes) - sizes[0])


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that no workload inherits another's memory."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def matrix_product_rate(size: int = 2000) -> float:
    """The best of five float64 products, in GFLOP/s."""
    matrix = np.random.default_rng(0).random((size, size))
    return max(2e-9 * size**3 / measure(lambda: matrix @ matrix).seconds for _ in range(5))


def machine(rate: float) -> str:
    name, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        lines = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        name = next(lines, name).rpartition(": ")[2]
    return (
        f"{name}, {os.cpu_count()} cores, {rate:.0f} GFLOP/s in float64 matrix "
        f"products; PySCF {pyscf.__version__}, NumPy {np.__version__}"
    )
