"""Private layer: array namespace, device, memory budget and linear-algebra helpers."""

__all__: list[str] = []
