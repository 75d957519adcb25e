"""Linear algebra on matrices whose rows and columns have wildly different units."""

from typing import Any

import numpy as np

from jaxsurv.support.runtime import Array, Floats, namespace


def inverse(matrix: Array) -> Array:
    """The inverse, after scaling to a unit diagonal."""
    xp = namespace(matrix)
    scale = 1 / xp.sqrt(abs(xp.diag(matrix)))
    return xp.linalg.inv(matrix * scale * scale[:, None]) * scale * scale[:, None]


def inverse_among(matrix: Floats, chosen: np.ndarray) -> Floats:
    """The inverse of the chosen rows and columns, with zeros in the others."""
    result, square = np.zeros_like(matrix), np.ix_(chosen, chosen)
    result[square] = inverse(matrix[square])
    return result


def inverse_root(matrix: Floats) -> Floats:
    """R with R Rᵗ the inverse of a positive definite matrix's symmetric part."""
    scale = np.sqrt(np.diag(matrix))
    return np.linalg.inv(np.linalg.cholesky((matrix + matrix.T) / 2 / scale / scale[:, None])).T / scale[:, None]


def least_eigenvalue(matrix: Floats) -> float:
    """That of the symmetric part, after scaling to a unit diagonal. 0 if that is not possible."""
    scale = np.sqrt(np.diag(matrix))
    if not ((scale > 0).all() and np.isfinite(matrix).all()):
        return 0.0
    return np.linalg.eigvalsh((matrix + matrix.T) / 2 / scale / scale[:, None])[0]


def outer_sum(values: Array, multiplicity: Array) -> Array:
    """Σ m v vᵗ over the rows v, which is symmetric and never negative."""
    total = (values * multiplicity[:, None]).T @ values
    return (total + total.T) / 2


def irregular(size: int) -> Floats:
    """A fixed direction that no structure of a model is likely to be orthogonal to."""
    return np.cos(1 + 2.4 * np.arange(size))


def unknown_covariance(size: int, dtype: Any = float) -> Floats:
    """That of a fit that failed: infinite variances, and no NaN."""
    return np.diag(np.full(size, np.inf, dtype))
