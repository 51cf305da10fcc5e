"""Dense matrices of known structure, for the factors."""

import numpy as np


def differences(n):
    return np.diff(np.eye(n), axis=0)


def neumann_laplacian(n):
    line = differences(n).T @ differences(n)
    return np.kron(line, np.eye(n)) + 0.7 * np.kron(np.eye(n), line)


def consistent_singular_system(parts, is_symmetric):
    matrix, generator = np.kron(np.eye(parts), neumann_laplacian(14)), np.random.default_rng(0)
    if not is_symmetric:
        matrix *= generator.uniform(1, 9, (len(matrix), 1))
    return matrix, matrix @ generator.standard_normal(len(matrix))
