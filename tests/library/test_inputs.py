"""Bounds, data and losses in the forms that people have them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse

import optax_adgd as oa
from tests.library.helpers import assert_close

box, X0 = oa.prox.box, jnp.zeros(2)


def bowl(x):
    return (x[0] - 5) ** 2 + (x[1] + 5) ** 2


BOXES = [
    (lambda: box([0, 3], np.array([1, 4])), [1, 3]),
    (lambda: box((0, 3), [1, 4]), [1, 3]),
    (lambda: box(0.0, None), [5, 0]),
    (lambda: box(None, None), [5, -5]),
    (lambda: box(upper=[2, None]), [2, -5]),
    (lambda: box([None, -1], (np.inf, None)), [5, -1]),
    (lambda: box([jnp.array(6.0), None]), [6, -5]),
    (lambda: box(*zip(*[(0, 1), (None, -7)], strict=True)), [1, -7]),
    (lambda: box(scipy.optimize.Bounds([0, 3], [1, 4])), [1, 3]),
    (lambda: box(scipy.optimize.Bounds(-1, 1)), [1, -1]),
    (lambda: box(pd.Series([0, 3]), 4), [4, 3]),
    (lambda: box([2, 2], [2, 2]), [2, 2]),
]


@pytest.mark.slow
@pytest.mark.parametrize(("make", "expected"), BOXES)
def test_bounds_in_any_form_for_an_array_a_list_or_a_tuple(make, expected):
    for x0 in (X0, [0.0, 0.0], (0, 0)):
        sol = oa.minimize(bowl, x0, prox=make(), atol=1e-4)
        assert sol.success
        assert_close(np.array(sol.params), np.array(expected), 1e-4)


def test_bounds_within_a_tree():
    loss = lambda p: bowl(p["w"]) + bowl(p["pair"][0]) + bowl(p["pair"][1]) + (p["b"] + 1) ** 2
    start = {"w": X0, "pair": [X0, X0], "b": 0.0}
    # A list for a list has a bound for each leaf, though each leaf has two entries too.
    lower = {"w": [6, None], "pair": [0, -1], "b": None}
    expected = {"w": np.array([6, -5]), "pair": [np.array([5, 0]), np.array([5, -1])], "b": -1}
    assert_close(oa.minimize(loss, start, prox=box(lower), atol=1e-4).params, expected, 1e-4)


UPPERS, CAPPED = np.array([[1.0, 9], [2, -6]]), [[1, -5], [2, -6]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prox", "axis", "expected"),
    [
        (box(upper=UPPERS), 0, CAPPED),
        (box(None, UPPERS.T), 1, CAPPED),
        (box(upper=UPPERS.tolist()), 0, CAPPED),
        (box([0, -5.5], [[1, None], [None, 9]]), 0, [[1, -5], [5, -5]]),
        (box(upper=[1, 2, 3]), 0, [[1, -5], [2, -5], [3, -5]]),
        (box([0, -2], np.array([1.0, 2])), 0, [[1, -2], [2, -2]]),
        (box(0.0, np.array([1.0, 2])), 0, [[1, 0], [2, 0]]),
        (box(np.array([0, -7.0]), UPPERS), (None, 0), CAPPED),
        (oa.prox.l1([2, 4]), 0, [[4, -4], [3, -3]]),
    ],
)
def test_batched_bounds(prox, axis, expected):
    sol = oa.minimize_batch(bowl, X0, prox=prox, in_axes=(None, None, axis), atol=1e-4)
    assert_close(sol.params, np.array(expected), 1e-4)


@pytest.mark.parametrize(
    ("sides", "cause"),
    [
        (([0, 3], (1, 2)), "empty"),
        (([0, 3], np.array([2])), "empty"),
        (([jnp.array(0.0), 3], 2), "empty"),
        ((np.inf, None), "empty"),
        (([(0, 1), (2, 3)],), r"zip\(\*pairs\)"),
        (([0, 0, 0], None), r"shape \(3,\) does not fit"),
        (({"w": 0},), "structure"),
        ((np.ma.masked_equal([0, -9], -9),), "masked array"),
    ],
)
def test_bad_bounds_are_named(sides, cause):
    with pytest.raises(ValueError, match=cause):
        oa.minimize(bowl, X0, prox=box(*sides))


def test_an_empty_box_in_a_batch_is_named():
    with pytest.raises(ValueError, match=r"empty.*problem 1"):
        oa.minimize_batch(bowl, X0, prox=box([0, 0], UPPERS), in_axes=(None, None, 0))


@pytest.mark.slow
@pytest.mark.parametrize("atol", [None, 1e30])
@pytest.mark.parametrize("accelerate", [True, False])
def test_a_traced_empty_box_is_never_a_success(atol, accelerate):
    def solve(upper):
        method = oa.adprox(box([0, 0], upper), accelerate=accelerate)
        return oa.minimize(lambda x: (x[0] - 5) ** 2, X0, method=method, atol=atol)

    sol = jax.jit(jax.vmap(solve))(np.r_[UPPERS, [[1, np.nan]]])
    assert sol.success.tolist() == [True, False, False] and "box is empty" in sol.message


def mean_by(solver):
    def solve(fun, data):
        if solver == "sweep":
            run = lambda key, data: oa.minimize(fun, 0.0, (data,), atol=1e-4).params
            return oa.sweep(run, 1, args=(data,)).runs[0]
        if solver == "batch":
            return oa.minimize_batch(fun, X0, (data,), in_axes=(0, None), atol=1e-4).params[0]
        return oa.minimize(fun, 0.0, (data,), atol=1e-4).params

    return solve


each_solver = pytest.mark.parametrize("solver", ["minimize", "batch", "sweep"])
FRAME = pd.DataFrame({"y": pd.array([1, 2, 6], "Int64"), "w": [1.0, 1, 1], "use": [True] * 3})
spread = lambda m, y: jnp.sum((y - m) ** 2)


@pytest.mark.slow
@each_solver
def test_tables_and_sparse_matrices(solver):
    column = np.array([[1.0], [2], [6]])
    for fun, data in [
        (spread, FRAME["y"]),
        (lambda m, table: spread(m, table[:, 0]), FRAME),
        (lambda m, table: spread(m, table["y"]), dict(FRAME)),
        (lambda m, y: spread(m, jnp.array(y)), [1.0, 2.0, 6.0]),
        (lambda m, a: spread(m, a @ jnp.ones(1)), scipy.sparse.dok_array(column)),
        (lambda m, a: spread(m, a @ jnp.ones(1)), scipy.sparse.csc_matrix(column)),
    ]:
        assert mean_by(solver)(fun, data) == pytest.approx(3, 1e-4)


@each_solver
@pytest.mark.parametrize(
    ("fun", "data", "advice"),
    [
        (spread, np.ma.masked_equal([1.0, 2, -999], -999), "masked array"),
        (spread, {"y": np.ma.array([1.0])}, "masked array"),
        (spread, FRAME.assign(name="a"), r"to_numpy\(float\)"),
        (spread, pd.Series(pd.date_range("2020", periods=2)), "dates"),
        (spread, pd.Series([True, None], dtype="boolean"), "missing"),
        (lambda m, d: spread(m, d["y"]), FRAME, "DataFrame in `args` became a plain array"),
        (spread, [1.0, 2.0], r"pytree.*jnp\.array"),
        (lambda m, a: a.dot(m), scipy.sparse.eye_array(2), "BCOO`. Multiply with `@`"),
        (lambda m, y: m**2 if m > 0 else -m, 1.0, "jnp.where"),
        (lambda m, y: np.exp(m), 1.0, "pure_callback"),
        (lambda m, y: math.exp(m), 1.0, "pure_callback"),
        (lambda m, y: y[y > m].sum(), np.ones(2), "boolean index"),
    ],
)
def test_what_cannot_be_used_says_what_to_pass(solver, fun, data, advice):
    with pytest.raises((TypeError, ValueError, IndexError, AttributeError), match=advice):
        mean_by(solver)(fun, data)


@pytest.mark.parametrize(
    ("x0", "advice"),
    [
        ([0.0, 0.0], r"`x0` holds a list.*jnp\.array"),
        (np.ma.array([0.0]), "masked array"),
        (scipy.sparse.eye_array(2), "make it dense"),
    ],
)
def test_so_does_a_start(x0, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        oa.minimize(lambda x: jnp.sum((x - 1) ** 2), x0)


def test_a_sparse_matrix_is_not_cut_into_a_batch():
    with pytest.raises(ValueError, match="sparse matrix"):
        oa.minimize_batch(spread, X0, (scipy.sparse.eye_array(2),))


def root_by_iteration(square):
    inexact = lambda root: jnp.any(jnp.abs(root**2 - square) > 1e-6 * square)
    return jax.lax.while_loop(inexact, lambda root: (root + square / root) / 2, square)


def iterated(x, target):
    return jnp.sum((root_by_iteration(1 + x["a"] ** 2) - target) ** 2), x["a"]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, oa.adgd(), optax.lbfgs()])
@pytest.mark.parametrize("size", [2, 70])
def test_a_loss_with_only_a_forward_derivative(method, size):
    start, targets = {"a": jnp.ones(size)}, jnp.linspace(2, 3, size)
    sol = oa.minimize(iterated, start, (targets,), method=method, has_aux=True, atol=1e-4)
    assert sol.success
    assert_close(sol.aux, np.sqrt(targets**2 - 1), 1e-3)


@pytest.mark.slow
def test_such_a_loss_in_a_batch_under_jit_and_its_forward_derivative():
    def solve(targets):
        options = {"in_axes": (None, 0), "has_aux": True}
        return oa.minimize_batch(iterated, {"a": 1.0}, (targets,), **options).params["a"]

    targets = jnp.array([2.0, 3.0])
    roots, slopes = jax.jit(lambda t: jax.jvp(solve, (t,), (jnp.ones(2),)))(targets)
    assert_close((roots, slopes), (np.sqrt(targets**2 - 1), targets / roots), 1e-3)
