"""A time-dependent problem, written without dimensions and solved in arbitrary units."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

EPS = float(np.finfo(float).eps)


class Draw:
    """The random choices behind one problem, the same on all ranks.

    Args:
        rng: The source of the choices.
        comm: The ranks that share the mesh.
        may_scale_rows: Whether the residual's unit may differ from the unknown's.
    """

    def __init__(self, rng: np.random.Generator, comm: Any, may_scale_rows: bool) -> None:
        self.comm, self._rng = comm, rng
        self.unit = self.log(1e-20, 1e20) if self.chance(0.5) else 1.0
        row_scale = self.log(1e-8, 1e8) if self.chance(0.3) else 1.0
        self.row_scale = row_scale if may_scale_rows else 1.0
        self.is_large = self.chance(0.03)

    def chance(self, probability: float) -> bool:
        """True with this probability."""
        return bool(self._rng.random() < probability)

    def between(self, low: float, high: float) -> float:
        """A uniform draw."""
        return float(self._rng.uniform(low, high))

    def log(self, low: float, high: float) -> float:
        """A draw whose logarithm is uniform."""
        return float(np.exp(self.between(np.log(low), np.log(high))))

    def one_of(self, *choices: Any) -> Any:
        """One of the arguments."""
        return choices[self._rng.integers(len(choices))]

    def mesh(self, dimension: int, fields: int = 1, fewest: int = 50) -> Any:
        """A unit interval, square or cube: mostly up to 600 unknowns, now and then over 2,000."""
        unknowns = self.between(2100, 3000) if self.is_large else self.log(fewest, 600)
        cells = int(np.ceil((unknowns / fields) ** (1 / dimension))) - 1
        create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
        return create[dimension - 1](self.comm, *[cells] * dimension)


class Problem:
    """P1 fields, stored as offset + unit × value. A kind of problem fills in the rest.

    Args:
        draw: Gives the units.
        domain: The mesh.
        fields: How many scalar fields, or components.
        vector: Whether they are the components of one vector, which share a unit.
        offset: The offset of every field, in its unit.

    Attributes:
        values: The fields without dimensions, as UFL; ``previous`` has them at the last step.
        tests: The test functions, times the unit of their equations.
        F: The residual.
        dt: The step, whose value on construction is the first one.
        load: Sets the Constants for the step that ends at this time.
        commit: Updates any history but ``previous`` after an accepted step.
        state: The Functions that make up a restart.
        suits_krylov: Whether GMRES with a simple preconditioner is a sensible choice.
        suits_line_search: Whether a line search is. Most stall at kinks and in bending.
        overshoots: Whether Newton's residual rises so far that PETSc would call it divergence.
        is_linear: Whether one Newton step is exact.
        noise: How many times larger than usual a script would have to set ``atol``.
        steps: How many steps to take, each ``growth`` times as long as the last.
        adapts: Whether the script adapts the step to the iteration count.
    """

    def __init__(
        self, draw: Draw, domain: Any, fields: int = 1, vector: bool = False, offset: float = 0.0
    ) -> None:
        self.mesh, self.comm = domain, domain.comm
        element = basix.ufl.element("P", domain.basix_cell(), 1, shape=(fields,) if vector else ())
        is_mixed = fields > 1 and not vector
        V = fem.functionspace(
            domain, basix.ufl.mixed_element([element] * fields) if is_mixed else element
        )
        self.u, self._old = fem.Function(V), fem.Function(V)
        self._spaces = [V.sub(i) for i in range(fields)] if fields > 1 else [V]
        self._dofs = [np.unique(space.dofmap.list) for space in self._spaces]
        spread = draw.log(1e-8, 1) if is_mixed and draw.chance(0.4) else 1.0
        self.units = draw.unit * spread ** np.linspace(0, 1, fields)
        self.row_unit, self._offset = draw.unit * draw.row_scale, offset

        def parts(function: Any) -> Sequence[Any]:
            return [function[i] for i in range(fields)] if fields > 1 else [function]

        scales = [(self.constant(offset * unit), self.constant(unit)) for unit in self.units]
        self.values, self.previous = (
            [(part - zero) / unit for part, (zero, unit) in zip(parts(w), scales, strict=True)]
            for w in (self.u, self._old)
        )
        self.tests = [
            self.constant(unit * draw.row_scale) * part
            for part, unit in zip(parts(ufl.TestFunction(V)), self.units, strict=True)
        ]
        self.x, self.dt = ufl.SpatialCoordinate(domain), self.constant(1.0)
        self.dx, self.ds = (
            ufl.Measure(name, domain, metadata={"quadrature_degree": 2}) for name in ("dx", "ds")
        )
        self.F: Any = None
        self._conductivities: list[Any] = []
        self.bcs: list[Any] = []
        self.load: Callable[[float], None] = lambda t: None
        self.commit: Callable[[], None] = lambda: None
        self.state = [self.u, self._old]
        self.suits_krylov, self.adapts, self.noise = True, False, max(1.0, 1e-2 * offset)
        self.overshoots = self.is_linear = False
        self.steps, self.growth, self.suits_line_search = 12, 1.0, True
        for field in range(fields):
            self.start(field, lambda x: 0 * x[0])

    def constant(self, value: float) -> Any:
        """Every number is a Constant, so that one compiled form serves all draws."""
        return fem.Constant(self.mesh, np.float64(value))

    @staticmethod
    def assign(constant: Any, value: float) -> None:
        """Change a Constant."""
        constant.value = value

    def rate(self, field: int = 0) -> Any:
        """The backward Euler time derivative."""
        return (self.values[field] - self.previous[field]) / self.dt

    def diffusion(self, coefficient: Any, field: int = 0) -> Any:
        """The integrand of -div(coefficient grad value)."""
        if self.u in ufl.algorithms.extract_coefficients(ufl.as_ufl(coefficient)):
            self._conductivities.append(coefficient)
        return coefficient * ufl.dot(ufl.grad(self.values[field]), ufl.grad(self.tests[field]))

    def picard(self) -> Any:
        """The Jacobian with its conductivities frozen. If none varies, that of the last step."""
        if not self._conductivities:
            return ufl.replace(ufl.derivative(self.F, self.u), {self.u: self._old})
        frozen = self.u.copy()
        copies = {each: ufl.replace(each, {self.u: frozen}) for each in self._conductivities}
        return ufl.replace(ufl.derivative(ufl.replace(self.F, copies), self.u), {frozen: self.u})

    def start(self, field: int, value: Callable[[np.ndarray], np.ndarray]) -> None:
        """Set a field's initial value."""
        target = self.u.sub(field) if len(self._spaces) > 1 else self.u
        target.interpolate(lambda x: self.units[field] * (self._offset + value(x)))
        self.u.x.scatter_forward()
        self._old.x.array[:] = self.u.x.array

    def hold(self, field: int, axis: int, at: float, value: float = 0.0) -> Callable[[float], None]:
        """Prescribe a field on a face. Returns a function that changes the value."""
        dimension, space = self.mesh.topology.dim - 1, self._spaces[field]
        facets = mesh.locate_entities_boundary(
            self.mesh, dimension, lambda x: np.isclose(x[axis], at)
        )
        held = self.constant(0.0)
        dofs = fem.locate_dofs_topological(space, dimension, facets)
        self.bcs.append(fem.dirichletbc(held, dofs, space))

        def change(value: float) -> None:
            held.value = self.units[field] * (self._offset + value)

        change(value)
        return change

    def begin_step(self, t: float, dt: float) -> None:
        """Prepare the step from t to t + dt."""
        self.dt.value = dt
        self.load(t + dt)

    def accept(self, solution: np.ndarray) -> None:
        """End the step with this solution."""
        self.u.x.array[:] = solution
        self.commit()
        self._old.x.array[:] = solution

    def largest(self, array: np.ndarray) -> np.ndarray:
        """The largest magnitude in each field, in its unit. NaN counts as infinite."""
        size = np.where(np.isnan(array), np.inf, np.abs(array))
        found = np.array([size[dofs].max(initial=0.0) for dofs in self._dofs])
        self.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return found / self.units

    def rounding(self, *arrays: np.ndarray) -> float:
        """Rounding error in any field, in its unit. A field that is zero inherits the others'."""
        return 100 * EPS * max(float(self.largest(array).max()) for array in arrays)

    def norm(self, array: np.ndarray) -> float:
        """The 2-norm that the solvers use."""
        owned = array[: self.u.x.index_map.size_local * self.u.x.block_size]
        return float(np.sqrt(self.comm.allreduce(owned @ owned)))
