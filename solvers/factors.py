"""The sparse factorisation that the finite elements and the interface system share."""

from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


def factor(matrix: sparse.csc_array) -> SuperLU:
    """For a nearly symmetric pattern whose diagonal nearly always pivots well."""
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
