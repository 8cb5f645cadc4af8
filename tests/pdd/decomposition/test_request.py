import numpy as np
import pytest

import pdd
from pdd.decomposition.subdomains.request import FieldRequest


@pytest.mark.parametrize(
    ("count", "extent", "grid"), [(12, (3, 1), (6, 2)), (7, (1, 2), (1, 7)), (32, (1, 4, 1), (2, 8, 2))]
)
def test_a_count_becomes_the_squarest_grid(count, extent, grid):
    problem = pdd.Elliptic(pdd.Box([0] * len(extent), extent), boundary=pdd.Dirichlet(0))
    assert FieldRequest(problem, 1e-3, subdomains=count).subdomain_counts(np.array(extent)) == grid
