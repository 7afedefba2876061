"""Against NumPy, which takes the matrices one at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sgdlm.errors import NumericalError
from sgdlm.model import stacks


@pytest.fixture(params=[(1, 1), (1, 4), (7, 1), (45, 6)], ids=str)
def case(request):
    """Square matrices with some entries that no series has, positive definite ones, and vectors."""
    (series, size), rng = request.param, np.random.default_rng(0)
    square, wide = rng.normal(size=(series, size, size)), rng.normal(size=(series, size, 2 * size))
    square[:, 0, 1:] = square[0, -1] = 0
    return square, wide @ wide.mT, rng.normal(size=(series, size))


def results(square, positive, vectors):
    return (
        stacks.apply(square, vectors),
        stacks.outer(vectors),
        stacks.product(square, positive),
        stacks.gram(square),
        stacks.sandwich(square, positive),
        stacks.root(positive),
        stacks.solve_positive(positive, vectors),
    )


def test_each_operation_is_numpys(case):
    square, positive, vectors = case
    expected = (
        np.matvec(square, vectors),
        vectors[:, :, None] @ vectors[:, None],
        square @ positive,
        square @ square.mT,
        square @ positive @ square.mT,
        np.linalg.cholesky(positive),
        np.linalg.solve(positive, vectors[..., None])[..., 0],
    )
    for found, value in zip(results(*case), expected, strict=True):
        assert_allclose(found, value, rtol=1e-10, atol=1e-12)


def test_the_order_in_memory_changes_no_bit(case):
    for found, expected in zip(results(*map(np.asfortranarray, case)), results(*case), strict=True):
        assert_array_equal(found, expected)


def test_a_root_is_rounded_into_an_array_of_singles(case):
    _, positive, _ = case
    target = np.full(positive.shape, np.nan, np.float32)
    stacks.root_into(target, positive)
    assert_array_equal(target, stacks.root(positive).astype(np.float32))
    with pytest.raises(NumericalError):
        stacks.root_into(target, -positive)


def test_a_row_of_zeros_keeps_its_zeros():
    matrices = np.array([[[4.0, 0, 2], [0, 0, 0], [2, 0, 10]], np.eye(3)])
    assert_array_equal(stacks.root(matrices), [[[2, 0, 0], [0, 0, 0], [1, 0, 3]], np.eye(3)])


@pytest.mark.parametrize("bad", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[1, 1], [1, 0]], [[1, 0], [0, np.nan]]])
def test_one_matrix_that_is_not_positive_definite_is_refused(bad):
    with pytest.raises(NumericalError):
        stacks.root(np.array([np.eye(2), bad, np.eye(2)]))


def test_submatrices_are_zero_where_nothing_is_chosen():
    found = stacks.submatrices(np.arange(9.0).reshape(3, 3), np.array([[2, 0], [1, -1]]), diagonal=1.0)
    assert_array_equal(found, [[[8, 6], [2, 0]], [[4, 0], [0, 1]]])


def test_submatrices_may_share_some_of_their_rows():
    matrix, chosen = np.arange(16.0).reshape(4, 4), np.array([[1, 0, 2, -1], [1, 0, 3, -1]])
    expected = [np.pad(matrix[np.ix_(rows, rows)], (0, 1)) for rows in chosen[:, :3]]
    assert_array_equal(stacks.submatrices(matrix, chosen), expected)
