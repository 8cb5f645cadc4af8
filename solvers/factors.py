"""The sparse LU factorisation, with SuperLU's options set for the matrices of elliptic problems."""

from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

# A diagonal entry is taken as the pivot unless it is under this share of its column's largest. SuperLU's symmetric
# mode needs a small value: a pivot off the diagonal spoils the ordering, and so adds fill.
_DIAGONAL_PIVOT_SHARE = 0.01


def factor(matrix: sparse.csc_array) -> SuperLU:
    """Factor a matrix A whose pattern is nearly symmetric, and whose diagonal nearly always gives good pivots.

    The unknowns are ordered by minimum degree on the pattern of A + A^T.
    """
    return splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=_DIAGONAL_PIVOT_SHARE,
        options={"SymmetricMode": True},
    )
