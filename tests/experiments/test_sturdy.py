"""The generated problems, their reference answers, and how ``bench-sturdy`` judges a solve."""

import io
import tarfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso, LogisticRegression

from experiments.__main__ import main
from experiments.benchmarks import generated, no_minimum, nonconvex, revision, sturdy
from experiments.benchmarks.generated import Case, Convex


def convex(loss, operator):
    return Convex(loss, operator, (40, 8), "full rank", 0)


def test_reference_answers_match_scipy_and_scikit_learn():
    lasso = Lasso(generated.STRENGTH, fit_intercept=False, tol=1e-12)
    logistic = LogisticRegression(C=1 / (40 * 1e-2), fit_intercept=False, tol=1e-12)
    for problem, solve in {
        convex("least squares", "non-negative"): lambda *data: scipy.optimize.nnls(*data)[0],
        convex("least squares", "lasso"): lambda *data: lasso.fit(*data).coef_,
        convex("ridge logistic", "free"): lambda *data: logistic.fit(*data).coef_[0],
    }.items():
        expected = solve(*generated.data(problem))
        np.testing.assert_allclose(generated.minimizer(problem), expected, atol=1e-6)


@pytest.mark.parametrize("loss", generated.LOSSES)
def test_the_gradient_is_that_of_the_value(loss):
    problem = convex(loss, "free")
    assert (
        scipy.optimize.check_grad(problem.value, problem.gradient, problem.start("random")) < 1e-5
    )


@pytest.mark.parametrize("name", no_minimum.FAMILIES)
def test_both_forms_of_a_loss_differ_by_a_constant(name, x64):
    family = no_minimum.FAMILIES[name]
    x0, args = jax.tree.map(jnp.asarray, family.draw(np.random.default_rng(0)))
    slope = lambda loss: jax.jit(jax.grad(loss))(x0 + 0.3, *args)
    np.testing.assert_allclose(slope(family.plain), slope(family.cancelling), 1e-9)


def test_each_kind_of_mistake_is_counted_and_each_loss_to_a_revision_listed():
    problem = convex("Huber", "box")
    best, cases = generated.minimizer(problem), [Case(problem, "zero", "float32")] * 5
    ours = [
        (best, "CONVERGED"),
        (best, "PLATEAU"),
        (0 * best, "CONVERGED"),
        (0 * best, "MAX_STEPS"),
    ]
    ours.append((best + 1, "CONVERGED"))  # outside the box
    older = [ours[1], ours[0], ours[0], ours[3], ours[3]]
    answers = {"new": revision.Answers(ours, {}, {}), "old": revision.Answers(older, {}, {})}
    counts, _, listed = sturdy.tables(cases, answers)
    assert counts.rows == [["new", 1, 1, 2, 1, 0], ["old", 2, 2, 0, 1, 2]]
    assert [row[-1] for row in listed.rows] == ["old", "old", None, None]


def test_a_nonconvex_answer_is_judged_by_its_neighbourhood():
    """The best factorization is a truncated SVD."""
    name = "factorization, 8 x 6"
    left, singular, right = np.linalg.svd(nonconvex.problems(name, 0, 1)[0][1][0])
    best = np.r_[left[:, :2] * singular[:2], right[:2].T].ravel()
    of = lambda params: revision.Answers([], {}, {(name, "float64"): [(params, "CONVERGED")]})
    counts, _, listed = sturdy.nonconvex_tables({"new": of(1.1 * best), "old": of(best)}, 0)
    assert counts.rows == [["new", 0, 0, 1, 0, 0, 0], ["old", 1, 0, 0, 0, 1, 0]]
    assert [row[-1] for row in listed.rows] == ["old"]


def test_another_revision_runs_its_own_package():
    source = b"""if True:
        import collections, enum, types
        Status = enum.IntEnum("Status", ["OTHER"])
        Solution = collections.namedtuple("Solution", "params status")
        prox = types.SimpleNamespace(constraint=id, l1=id)
        minimize = lambda fun, x0, args, prox=None: Solution(x0, 1)
    """
    with tarfile.open(fileobj=(package := io.BytesIO()), mode="w") as archive:
        entry = tarfile.TarInfo("optax_adgd/__init__.py")
        entry.size = len(source)
        archive.addfile(entry, io.BytesIO(source))
    answers = revision.of_package(package.getvalue(), seed=0, quick=True)
    assert [status for _, status in answers.convex] == ["OTHER"] * 50


def test_an_unknown_revision_is_named(tmp_path, capsys):
    assert main(["bench-sturdy", "--against", "no-such-commit", "--out", str(tmp_path)]) == 1
    assert "no-such-commit" in capsys.readouterr().err
