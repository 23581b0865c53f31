"""Private layer: the multicollinear potential and kernel at grid points.

Arrays in, arrays out. A density has the shape (channel, variable, point). The variables are
the value, then the gradient for a GGA, then τ for a meta-GGA.
"""

__all__: list[str] = []
