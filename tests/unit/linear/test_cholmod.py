"""The gathered Cholesky factor, on matrices whose definiteness is known."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.cholmod import HAS_CHOLMOD, GatheredCholesky
from dolfinx_aa.problem.callbacks import times

pytestmark = [pytest.mark.real, pytest.mark.skipif(not HAS_CHOLMOD, reason="needs CHOLMOD")]
SIZE = 200


def dense(shift):
    """Its eigenvalues are the shift, and once SIZE more than that."""
    matrix = PETSc.Mat().createAIJ(SIZE, comm=MPI.COMM_WORLD)
    for row in range(*matrix.getOwnershipRange()):
        matrix.setValues([row], range(SIZE), 1.0 + shift * (np.arange(SIZE) == row))
    matrix.assemble()
    return matrix


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("transpose", [False, True])
def test_it_solves_with_a_definite_matrix_of_either_sign(sign, transpose):
    matrix, factor = dense(0.5), GatheredCholesky(MPI.COMM_WORLD)
    matrix.scale(sign)
    factor.set_up_on_copy(matrix)
    known = np.cos(np.arange(*matrix.getOwnershipRange()))
    assert np.allclose(factor.apply(times(matrix, known), transpose), known, atol=1e-10)
    factor.destroy()
    matrix.destroy()


def test_an_indefinite_matrix_breaks_down_on_all_ranks_and_quietly(capfd):
    matrix, factor = dense(-0.3), GatheredCholesky(MPI.COMM_WORLD)
    with pytest.raises(Breakdown):
        factor.set_up_on_copy(matrix)
    assert capfd.readouterr() == ("", "")
    factor.destroy()
    matrix.destroy()
