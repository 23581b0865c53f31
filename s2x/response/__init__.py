"""Private layer: excitation space, Casida operator, solvers and zero modes."""

__all__: list[str] = []
