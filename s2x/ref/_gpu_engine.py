"""Integrals and functionals from gpu4pyscf."""

from s2x.ref._engine import Engine
from s2x.ref._model import Model
from s2x.xp._backend import Backend
from s2x.xp._memory import Memory


def make_engine(model: Model, backend: Backend, memory: Memory) -> Engine:
    return Engine(model, backend, memory)
