import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

import optax_adgd as oa
from experiments import problems, results
from experiments.__main__ import main
from experiments.benchmarks import classic
from experiments.data import named
from experiments.data.named import Labelled
from experiments.fullbatch import baselines, curves, paper
from experiments.problems import Problem
from tests.library.helpers import classification_data

pytestmark = pytest.mark.usefixtures("x64")

DIAGONAL = np.array([0.01, 0.3, 1.0, 3.0])


def value(x):
    return x @ (DIAGONAL * x) / 2


def gaps_of(method, budget):
    return curves.trace(Problem("quadratic", value, jnp.ones(4), ()), 0.0, method, budget, "")


def test_nesterov_is_the_textbook_method():
    x = y = np.ones(4)
    t, expected = 1, []
    for _ in range(21):
        expected.append(value(y))
        new, new_t = y - DIAGONAL * y / 3, (1 + (1 + 4 * t * t) ** 0.5) / 2
        x, y, t = new, new + (t - 1) / new_t * (new - x), new_t
    np.testing.assert_allclose(gaps_of(baselines.nesterov(1 / 3), 20).gaps, expected)


@pytest.mark.parametrize("power", [0, 1])
def test_barzilai_borwein_steps_are_rayleigh_quotients(power):
    x, stepsize, expected = np.ones(4), 0.1, []
    for _ in range(9):
        g = DIAGONAL * x
        expected.append(stepsize)
        x, stepsize = (
            x - stepsize * g,
            g @ (DIAGONAL**power * g) / (g @ (DIAGONAL ** (power + 1) * g)),
        )
    np.testing.assert_allclose(
        gaps_of(baselines.barzilai_borwein(0.1, long=not power), 8).stepsizes, expected
    )


def test_polyak_takes_the_uncapped_step():
    x, expected = np.ones(4), []
    for _ in range(16):
        expected.append(value(x))
        x = x - value(x) / np.sum((DIAGONAL * x) ** 2) * DIAGONAL * x
    np.testing.assert_allclose(gaps_of(baselines.polyak(0.0), 15).gaps, expected, 1e-6)


def test_line_searches_cost_what_the_theory_says_and_nesterovs_meets_its_bound():
    armijo, nesterov = (
        gaps_of(baselines.armijo(), 200),
        gaps_of(baselines.nesterov_line_search(), 200),
    )
    assert (np.diff(armijo.gaps) < 0).all()
    assert (armijo.gaps[1:] <= 3 * 4 / np.arange(1, len(armijo.gaps))).all()  # L ‖x⁰ - x*‖² / k
    assert np.diff(armijo.calls).mean() == pytest.approx(2, abs=0.2)
    assert np.diff(nesterov.calls).mean() == pytest.approx(4, abs=0.4)
    steps = np.arange(1, len(nesterov.gaps))
    assert (nesterov.gaps[1:] <= 2 * 3 * 4 / steps**2).all()  # γ L ‖x⁰ - x*‖² / k²


@pytest.mark.parametrize("guess", [2.0**-20, 1.0, 2.0**20])
def test_tuning_finds_the_last_doubling_below_the_stability_limit(guess):
    problem = Problem("quadratic", value, jnp.ones(4), ())
    assert curves.tune(problem, optax.sgd, guess, 200) == 0.5  # the limit is 2 / 3


def test_strongly_convex_nesterov_is_the_textbook_recursion():
    curvatures, beta = np.array([1.0, 30.0, 100.0]), 9 / 11
    method, x = baselines.nesterov_strongly_convex(100.0, 1.0), np.ones(3)
    state, expected, last = method.init(x), x, x
    for _ in range(20):
        updates, state = method.update(curvatures * x, state)
        x, point = x + updates, expected - curvatures * expected / 100
        expected, last = point + beta * (point - last), point
    np.testing.assert_allclose(x, expected, atol=1e-6)


def test_a_diverging_baseline_is_marked_and_the_run_goes_on(tmp_path):
    problem = Problem("quadratic", value, jnp.ones(4), (), lambda: 0.0)
    result = paper.compare([problem], lambda *_: {"wild": optax.sgd(1e3), "AdGD": oa.adgd()}, 2000)
    results.save(result, tmp_path / "r.json")
    assert main(["plot", str(tmp_path / "r.json")]) == 0
    assert [c.diverged for c in results.load(tmp_path / "r.json").panels[0].curves] == [True, False]
    assert result.tables[0].rows[0][1] == "diverged" and result.tables[0].rows[0][2] < 2000


def small_set():
    features, labels = classification_data()
    return Labelled("generated", scipy.sparse.csr_array(features), labels)


def test_cubic_has_a_finite_gradient_at_zero_and_scipys_optimum():
    problem = problems.cubic(small_set(), 10)
    oracle = jax.value_and_grad(problem.fun)
    np.testing.assert_array_equal(oracle(problem.x0, *problem.args)[1], problem.args[0])
    found = scipy.optimize.minimize(oracle, problem.x0, problem.args, jac=True, tol=1e-12)
    assert problem.optimum() == pytest.approx(found.fun, rel=1e-9)


@pytest.mark.parametrize("density", [0.01, 0.3])
def test_factorization_equals_the_dense_residual(density):
    ratings = scipy.sparse.random_array((40, 30), density=density, rng=0).tocsr()
    problem = problems.factorization(ratings, 3)
    residual = problem.x0[:40] @ problem.x0[40:].T - ratings.toarray()
    np.testing.assert_allclose(problem.fun(problem.x0, *problem.args), (residual**2).sum() / 2)
    np.testing.assert_allclose(
        problem.optimum(), (np.linalg.svd(ratings.toarray())[1][3:] ** 2).sum() / 2
    )


@pytest.mark.parametrize(
    ("name", "start_value"),
    [
        ("rosenbrock 2", 24.2),
        ("freudenstein_roth 2", 400.5),
        ("beale 2", 14.203125),
        ("helical_valley 3", 2500),
        ("powell_singular 100", 25 * 215),
        ("wood 4", 19192),
        ("broyden_tridiagonal 1000", 1011),
    ],
)
def test_classic_functions_have_their_known_values_at_the_start(name, start_value):
    problem = next(p for p in classic.problems() if p.name == name)
    np.testing.assert_allclose(problem.fun(problem.x0), start_value)


@pytest.mark.slow
def test_optima_match_the_reference(data_dir):
    reference = json.loads((data_dir.parent / "reference/optima.json").read_text())
    for name, expected in reference["logistic"].items():
        problem = problems.logistic(named.classification(name.removesuffix("-sample"), data_dir))
        assert problem.optimum() == pytest.approx(expected["optimum"], abs=1e-12)
        assert problem.smoothness == pytest.approx(expected["smoothness"] + expected["l2"])
    ratings = named.movielens(data_dir)
    for name, expected in reference["factorization"].items():
        assert problems.factorization(ratings, int(name[5:])).optimum() == pytest.approx(
            expected, rel=1e-10
        )


@pytest.mark.slow
def test_the_demo_reaches_the_optimum_of_mushrooms(data_dir, tmp_path):
    assert main(["demo", str(data_dir / "mushrooms.bz2"), "--out", str(tmp_path)]) == 0
    rows = {row[0]: row for row in results.load(tmp_path / "demo-mushrooms.json").tables[0].rows}
    assert float(rows["AdGD"][2]) == pytest.approx(0.005825988496714859, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["demo", "logistic", "cubic", "stepsizes", "factorization"])
def test_each_experiment_writes_results_that_redraw(command, tmp_path, capsys):
    dump_svmlight_file(*classification_data(), str(tmp_path / "mine.txt"))
    ratings = [(u, f, 1 + u * f % 5) for u in range(1, 41) for f in range(1, 36) if (u + f * f) % 3]
    np.savetxt(tmp_path / "u.data", ratings, "%d")
    files = [] if command in ("demo", "factorization") else [str(tmp_path / "mine.txt")]
    assert (
        main(
            [
                command,
                *files,
                "--quick",
                "--data-dir",
                str(tmp_path),
                "--out",
                str(tmp_path / "out"),
            ]
        )
        == 0
    )
    stored, figure = sorted((tmp_path / "out").iterdir())
    result, drawn = results.load(stored), figure.read_bytes()
    assert result.environment["versions"]["jax"] == jax.__version__
    adgd = next(curve for curve in result.panels[0].curves if curve.label == "AdGD")
    assert adgd.y[-1] < 1e-2 * adgd.y[0] and "| AdGD" in capsys.readouterr().out
    figure.unlink()
    assert main(["plot", str(stored)]) == 0 and figure.read_bytes() == drawn


def test_bad_input_gets_a_message_and_no_traceback(tmp_path, capsys):
    (tmp_path / "broken").write_text("1 1:x\n")
    (tmp_path / "future.json").write_text('{"format": 99}')
    assert main(["demo", str(tmp_path / "broken"), "--out", str(tmp_path)]) == 1
    assert main(["plot", str(tmp_path / "future.json")]) == 1
    first, second = capsys.readouterr().err.splitlines()
    assert "broken: line 1" in first and "format 99" in second


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "result.json").write_text("old")
    with pytest.raises(KeyboardInterrupt), results.atomic(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_results_file_of_format_1_still_opens():
    result = results.load(Path(__file__).parent / "results-format-1.json")
    assert result.panels[0].curves[0].y == [1.0, None] and result.tables[0].rows == [["GD", 3]]
