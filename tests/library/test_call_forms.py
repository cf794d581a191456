"""An answer does not depend on how the call is written, or on what the compiler knows.

Each test samples a grid so that every pair of its settings occurs. ``make test`` runs this
file with the compiler's optimisations on, as users do.
"""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import Lasso

import optax_adgd as oa
from tests.library.catalogue import FACTORIES, build
from tests.library.helpers import assert_close, make_step

pytestmark = pytest.mark.numerical

# One between each two of the code's thresholds, which are 32, 128 and 4,096 entries.
SIZES = [5, 33, 129, 4097]
TREES = ["array", "unused leaf"]
DTYPES = ["float32", "float64"]
SCALES = [1.0, 1e-12, 1e12]  # of the loss


def pairwise(**axes):
    """Parametrizes a test with few cases, among which every two values of two axes meet."""
    cases = list(itertools.product(*axes.values()))
    random.Random(0).shuffle(cases)
    pairs = {case: set(itertools.combinations(enumerate(case), 2)) for case in cases}
    missing, chosen = set().union(*pairs.values()), []
    while missing:
        chosen.append(max(cases, key=lambda case: len(pairs[case] & missing)))
        missing -= pairs[chosen[-1]]
    return pytest.mark.parametrize(list(axes), chosen)


def problem(size, tree, scale, fill):
    """A separable quadratic of ``size`` entries: the loss, the start, the data, the curvatures."""
    used = size if tree == "array" else 3
    curvatures, x0 = np.linspace(1, 2, used), {"w": jnp.full(used, fill)}
    if tree == "unused leaf":
        x0["unused"] = jnp.ones(size if size == 33 else size - used)
    loss = lambda p, target: scale / 2 * jnp.sum(curvatures.copy() * (p["w"] - target) ** 2)
    return loss, x0, jnp.asarray(np.cos(np.arange(used)) + 0.25), curvatures


def stacked(tree):
    return jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), tree)


FORMS = {
    "eager": lambda call, x0, data: call(x0, data),
    "jit": lambda call, x0, data: jax.jit(call)(x0, data),
    "constant start": lambda call, x0, data: jax.jit(lambda data: call(x0, data))(data),
    "all constant": lambda call, x0, data: jax.jit(lambda: call(x0, data))(),
    "vmap": lambda call, x0, data: jax.tree.map(
        lambda leaf: leaf[1], jax.jit(jax.vmap(call, (None, 0)))(x0, stacked(data))
    ),
}


@pytest.mark.slow
@pairwise(name=FACTORIES, form=list(FORMS)[1:], size=SIZES, tree=TREES, dtype=DTYPES, scale=SCALES)
def test_the_first_updates_are_the_same_in_any_form(name, form, size, tree, dtype, scale):
    """``init`` shares each form's ``jit``. In the reference, the state too is an argument."""
    with jax.enable_x64(dtype == "float64"):
        size = min(size, 200) if name == "adqn_dense" else size
        compare_updates(name, form, *problem(size, tree, scale, 1e-12 * (name == "adapt"))[:3])


@pytest.mark.slow
@pytest.mark.parametrize("name", FACTORIES)
def test_so_they_are_one_operation_at_a_time(name):
    compare_updates(name, "eager", *problem(33, "array", 1.0, 0.0)[:3])


def compare_updates(name, form, loss, x0, target):
    optimizer = build(name)
    step = make_step(optimizer, loss)
    reference, double = jax.jit(step), x0["w"].dtype == np.float64
    found = FORMS[form](lambda x0, target: step(x0, optimizer.init(x0), target), x0, target)
    expected = reference(x0, optimizer.init(x0), target)
    outcome = lambda run: (run[0], optax.tree.get(run[1], "stepsize"))
    assert_close(outcome(found), outcome(expected), 0, 1e-12 if double else 1e-5)
    # The second step is measured over the short first one, which leaves half of the digits.
    found, expected = (reference(*run, target)[0] for run in (found, expected))
    assert (expected["w"] != x0["w"]).all()
    assert_close(found, expected, 0, 1e-6 if double else 1e-2)


def solve(kind, loss, scale, x0, target):
    if kind == "batch":
        sol = oa.minimize_batch(loss, x0, (stacked(target),), in_axes=(None, 0))
        return jax.tree.map(lambda leaf: leaf[1], (sol.params, sol.status))
    options = {
        "free": {},
        "box": {"prox": oa.prox.box(-0.5, 1.0)},
        "l1": {"prox": oa.prox.l1({name: 0.3 * scale * (name == "w") for name in x0})},
        "adgd": {"method": oa.adgd()},
    }
    sol = oa.minimize(loss, x0, (target,), **options[kind])
    return sol.params, sol.status


@pytest.mark.slow
@pairwise(
    kind=["free", "box", "l1", "adgd", "batch"],
    form=FORMS,
    size=[*SIZES, 70],  # a solve has one more, at 64
    tree=TREES,
    dtype=DTYPES,
    scale=SCALES,
)
def test_a_solve_finds_the_closed_form_in_any_form(kind, form, size, tree, dtype, scale):
    with jax.enable_x64(dtype == "float64"):
        loss, x0, target, curvatures = problem(size, tree, scale, fill=0.0)
        call = lambda x0, target: solve(kind, loss, scale, x0, target)
        params, status = FORMS[form](call, x0, target)
    target = np.asarray(target)
    shrunk = np.sign(target) * np.maximum(np.abs(target) - 0.3 / curvatures, 0)
    expected = {"box": np.clip(target, -0.5, 1), "l1": shrunk}.get(kind, target)
    assert status == oa.Status.CONVERGED
    assert_close(params, x0 | {"w": expected}, 1e-3 if dtype == "float32" else 1e-6)


def jitted_lasso(features, targets, strength):
    """From a start that is a constant of the program."""
    x0 = jnp.zeros(features.shape[1])
    loss = lambda w, features, targets: jnp.mean((features @ w - targets) ** 2) / 2
    solve = jax.jit(lambda *data: oa.minimize(loss, x0, data, prox=oa.prox.l1(strength)))
    sol = solve(features, targets)
    expected = Lasso(strength, fit_intercept=False, tol=1e-10, max_iter=10**5, precompute=True)
    assert sol.success
    return np.asarray(sol.params, float), expected.fit(features, targets).coef_


@pytest.mark.slow
def test_a_jitted_lasso_from_constant_zeros():
    rng = np.random.default_rng(0)
    assert_close(*jitted_lasso(rng.normal(size=(200, 70)), rng.normal(size=200), 0.01), 1e-4)


@pytest.mark.slow
def test_a_jitted_lasso_on_a9a_matches_scikit_learn(data_dir):
    sparse, labels = load_svmlight_file(data_dir / "a9a.bz2")
    features = sparse.toarray()
    found, expected = jitted_lasso(features, labels, 0.01)
    # The one-hot columns are dependent, so only the predictions and the penalty are unique.
    assert_close(features @ found, features @ expected, 1e-3)
    assert np.abs(found).sum() == pytest.approx(np.abs(expected).sum(), 1e-3)


def test_adgd_moves_beside_an_unused_layer():
    x0 = {"w": jnp.zeros(5), "unused": jnp.ones(40)}
    loss, optimizer = (lambda p: 1e-12 * jnp.sum((p["w"] - 1) ** 2)), oa.adgd()
    assert oa.minimize(loss, x0, method=optimizer, rtol=1e-4).success
    step, run = jax.jit(make_step(optimizer, loss)), (x0, optimizer.init(x0))
    for _ in range(30):
        run = step(*run)
    assert_close(run[0]["w"], 1, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "dtype", "size"),
    [("eager", "float32", 17), ("all constant", "float32", 2), ("vmap", "float64", 2)],
)
def test_a_fit_and_its_errors_are_the_same_in_any_form(form, dtype, size):
    """Up to a side of 16, products are written as sums."""
    design = np.random.default_rng(0).normal(size=(5 * size, size))
    answer, targets = np.linspace(1, 2, size), design @ np.linspace(1, 2, size)
    loss = oa.squares(lambda x, y: design.copy() @ x - y)

    def call(x0, y):
        sol = oa.minimize(loss, x0, (y,), atol=1e-3)
        return sol.params, oa.uncertainty(loss, sol, (y,), absolute_sigma=True).covariance

    with jax.enable_x64(dtype == "float64"):
        params, covariance = FORMS[form](call, jnp.ones(size), jnp.asarray(targets))
    assert_close(params, answer, 1e-4)
    assert_close(covariance, np.linalg.inv(design.T @ design), 1e-6)
