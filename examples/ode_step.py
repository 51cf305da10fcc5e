"""The logistic equation y′ = y(1 - y) by the implicit midpoint rule, with no Jacobian.

From y(0) = 0.1 the solution is 1 / (1 + 9 exp(-t)). Only NumPy is needed.
"""

import numpy as np

from dolfinx_aa import fixed_point


def step(old, dt):
    def explicit_update(new):
        middle = (old + new) / 2
        return old + dt * middle * (1 - middle)

    return fixed_point(explicit_update, old, depth=2).x


y = np.array([0.1])
for _ in range(200):
    y = step(y, 0.01)
print(f"y(2) {y[0]:.10f}")
