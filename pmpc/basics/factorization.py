"""Sparse LU factors of matrices with the structure of a network."""

from typing import Any

from scipy import sparse
from scipy.sparse.linalg import splu


def factorize(matrix: sparse.sparray, pivot_threshold: float = 0.0) -> Any:
    """SuperLU's factors, ordered for a symmetric pattern, which on grids fills in least.
    Without pivoting, the signs of U's diagonal are those of a symmetric matrix's eigenvalues."""
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=pivot_threshold,
        options={"SymmetricMode": True},
    )
