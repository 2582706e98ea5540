"""A matrix on a GPU or on Dask answers as the one on the host does."""

import numpy as np
import pytest
import scipy.sparse as sp

from cluster import dask_array
from proxserve.solver import Solver


def answers(A):
    rng = np.random.default_rng(1)
    m, n = A.shape
    v, u, columns = rng.standard_normal(n), rng.standard_normal(m), np.arange(1, n, 3)
    few = u * (rng.random(m) < 0.1)
    sums = sp.vstack([sp.eye_array(m, format="csr")[::2], sp.csr_array(few[None]), sp.csr_array((1, m))], format="csr")
    own = sp.random_array((sums.shape[0], len(columns) + 2), density=0.1, format="csr", rng=rng)
    A.add_combinations(sums, columns, v[columns], combined := np.ones(own.shape))
    A.add_gram(own, sums, columns, v[columns], gram := A.space.xp.zeros((own.shape[1],) * 2, np.float64))
    scaled = sum(map(A.space.get, A.scaled_grams(u, v[columns], np.float64, columns)))
    A.both(v, image := np.empty(m), u, back := np.empty(n))
    products = (A.dot(v), A.transposed_dot(u), A.transposed_dot_of_few(few), A.absolute_dot(v), image, back)
    sizes = (A.column_squares(u * u), A.row_norms, *A.sinkhorn_sweep(v * v, 1.0), A.empty_rows, A.empty_columns)
    grams = (np.tril(A.space.get(gram)), np.tril(scaled))
    return *products, *sizes, *A.normal_dot(v, u, few), combined, *grams, A.to_dense(), A.entries, A.rows


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("where", ["stand_in", "dask_client"])
def test_every_product_of_a_matrix_a_view_and_a_stack(request, where, form, dtype):
    request.getfixturevalue(where)
    rng = np.random.default_rng(0)
    values = (rng.standard_normal((400, 90)) * (rng.random((400, 90)) < 0.6)).astype(dtype)
    values[:, 4] = values[7] = 0
    part = form(values)
    given, device = (part, "cuda") if where == "stand_in" else (dask_array(part), "cpu")
    for source in (lambda it: it, lambda it: {"stack": [it, form(values[:30])]}):
        ours, theirs = Solver(source(given), device=device)._A, Solver(source(part))._A
        for rows in (np.arange(ours.shape[0]), np.flatnonzero(rng.random(ours.shape[0]) < 0.7)):
            for got, wanted in zip(answers(ours.select(rows)), answers(theirs.select(rows)), strict=True):
                np.testing.assert_allclose(np.float64(got), np.float64(wanted), rtol=1e-9, atol=1e-9)
