"""Penalised and constrained solves against JAXopt and scikit-learn, at equal accuracy.

The solvers' own stopping tests differ. So each gets the loosest tolerance on a ladder at
which its answers pass one common test: a small gradient mapping at the stepsize 1 / L.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, lasso_path
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks.peers import jaxopt
from experiments.benchmarks.timing import compiled, geometric_mean, timed
from experiments.data import named
from experiments.fullbatch.demo import breast_cancer
from experiments.results import Result, Table

_ACCURACY = 1e-5  # of the gradient mapping, relative to ‖∇f(0)‖
_LADDER = 3.0 ** -np.arange(-1, 8)
_MAX_STEPS = 20_000


class Case(NamedTuple):
    name: str
    kind: str  # "lasso", "logistic" or "box"
    features: Any  # a NumPy or SciPy matrix
    targets: np.ndarray
    strengths: np.ndarray  # as shares of the least that makes the answer 0; a box's half-width


def _loss(kind: str, w: jax.Array, features: jax.Array, targets: jax.Array) -> jax.Array:
    if kind == "logistic":
        return jnp.mean(jax.nn.softplus(-targets * (features @ w)))
    return jnp.mean((features @ w - targets) ** 2) / 2


def _prox(kind: str, strength: Any) -> Any:
    return oa.prox.box(-strength, strength) if kind == "box" else oa.prox.l1(strength)


def _cases(directory: Path | None, quick: bool) -> Iterator[Case]:
    one, path = np.array([0.01]), np.geomspace(1, 0.01, 3 if quick else 100)
    _, sparse, labels = breast_cancer()
    cancer = sparse.toarray(), labels
    yield Case("lasso path, breast cancer", "lasso", *cancer, path)
    yield Case("bounded least squares, breast cancer", "box", *cancer, np.array([0.1]))
    if quick:
        return
    yield Case("L1 logistic path, breast cancer", "logistic", *cancer, path)
    pixels, digits = load_digits(return_X_y=True)
    yield Case("lasso path, digits", "lasso", pixels / 16, 2.0 * (digits % 2) - 1, path)
    for name in ("mushrooms", "a9a"):
        _, sparse, labels = named.classification(name, directory)
        yield Case(f"lasso, {name}", "lasso", sparse, labels, one)
        yield Case(f"L1 logistic, {name}", "logistic", sparse, labels, one)
        if name == "mushrooms":
            yield Case(f"bounded least squares, {name}", "box", sparse, labels, np.array([0.1]))


def _jax_forms(kind: str, x0: jax.Array, is_path: bool) -> dict[str, dict[str, Callable[..., Any]]]:
    """Each library's ways to solve for all strengths, given those, the data and a tolerance."""
    fun = functools.partial(_loss, kind)
    options: Any = {"max_steps": _MAX_STEPS}

    def ours(start: Any, strength: Any, data: Any, tolerance: Any) -> Any:
        return oa.minimize(
            fun, start, data, prox=_prox(kind, strength), atol=tolerance, **options
        ).params

    def theirs(start: Any, strength: Any, data: Any, tolerance: Any) -> Any:
        shared = {"maxiter": _MAX_STEPS, "tol": tolerance, "implicit_diff": False, "unroll": False}
        if kind == "box":
            solver = jaxopt.ProjectedGradient(fun, jaxopt.projection.projection_box, **shared)
            return solver.run(start, (-strength, strength), *data).params
        return (
            jaxopt.ProximalGradient(fun, jaxopt.prox.prox_lasso, **shared)
            .run(start, strength, *data)
            .params
        )

    def warm(solve: Any, strengths: Any, *rest: Any) -> Any:
        return jax.lax.scan(lambda x, strength: (solve(x, strength, *rest),) * 2, x0, strengths)[1]

    def vmapped(strengths: Any, *rest: Any) -> Any:
        return jax.vmap(lambda strength: theirs(x0, strength, *rest))(strengths)

    def batch(strengths: Any, data: Any, tolerance: Any) -> Any:
        prox, axes = _prox(kind, strengths), (None, None, 0)
        return oa.minimize_batch(
            fun, x0, data, prox=prox, in_axes=axes, atol=tolerance, **options
        ).params

    forms: dict[str, dict[str, Callable[..., Any]]] = {
        "ours": {"warm starts": functools.partial(warm, ours)},
        "JAXopt": {"warm starts": functools.partial(warm, theirs)},
    }
    if is_path:
        forms["ours"]["minimize_batch"], forms["JAXopt"]["vmap"] = batch, vmapped
    return forms


def _scikit_learn(case: Case) -> list[Callable[..., np.ndarray]]:
    """Its forms: coordinate descent, and for a logistic path also SAGA, which can warm-start."""

    def lasso(features: Any, strengths: np.ndarray, _: Any, tolerance: float) -> np.ndarray:
        options = {"alphas": strengths, "tol": tolerance, "max_iter": 10**5}
        return lasso_path(features, case.targets, **options)[1].T

    def logistic(solver: str, features: Any, strengths: Any, _: Any, tolerance: float) -> Any:
        model = LogisticRegression(
            l1_ratio=1,
            solver=solver,
            fit_intercept=False,
            tol=tolerance,
            random_state=0,
            warm_start=solver == "saga",
            max_iter=10**4 if solver == "saga" else 100,
        )
        fits = (model.set_params(C=1 / (s * len(case.targets))) for s in strengths)
        return np.array([fit.fit(features, case.targets).coef_[0].copy() for fit in fits])

    solvers = ["liblinear", "saga"][: 1 + (len(case.strengths) > 1)]
    forms: dict[str, list[Any]] = {
        "lasso": [lasso],
        "logistic": [functools.partial(logistic, s) for s in solvers],
    }
    matrices = [_dense(case.features)]
    if scipy.sparse.issparse(case.features):
        matrices.append(scipy.sparse.csr_array(matrices[0]))  # with the 32-bit indices of liblinear
    return [functools.partial(form, m) for form in forms.get(case.kind, []) for m in matrices]


def _dense(features: Any) -> np.ndarray:
    return features.toarray() if scipy.sparse.issparse(features) else features


def _measure(case: Case) -> list[Any]:
    convert: Any = oa.sparse if scipy.sparse.issparse(case.features) else jnp.asarray
    converted = lambda: (convert(case.features), jnp.asarray(case.targets))
    data, x0 = converted(), jnp.zeros(case.features.shape[1])
    gradient = lambda w: jax.grad(functools.partial(_loss, case.kind))(w, *data)
    strengths = case.strengths * (1 if case.kind == "box" else float(jnp.abs(gradient(x0)).max()))
    goal = _ACCURACY * float(jnp.linalg.norm(gradient(x0)))
    t = len(case.targets) / np.linalg.norm(_dense(case.features), 2) ** 2
    mapping = jax.vmap(
        lambda w, s: jnp.linalg.norm(w - _prox(case.kind, s)(w - t * gradient(w), t)) / t
    )

    def seconds(solve: Any, ladder: np.ndarray) -> float:
        for tolerance in map(float, ladder):
            answers, elapsed = timed(solve, strengths, data, tolerance)
            if mapping(answers, strengths).max() <= goal:
                return elapsed
        return np.inf

    row: list[Any] = [case.name]
    for forms in _jax_forms(case.kind, x0, len(strengths) > 1).values():
        times = {
            n: seconds(compiled(f, strengths, data, goal)[0], goal * _LADDER)
            for n, f in forms.items()
        }
        best = min(times, key=lambda name: times[name])
        row += [1e3 * times[best], best if len(forms) > 1 else None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        ladder = 10.0 ** -np.arange(2, 11)
        sklearn = min(
            (1e3 * seconds(form, ladder) for form in _scikit_learn(case)), default="not run"
        )
    default = compiled(
        _jax_forms(case.kind, x0, False)["ours"]["warm starts"], strengths, data, None
    )[0]
    checked = seconds(lambda strengths, *_: default(strengths, converted(), None), np.zeros(1))
    return [*row, row[3] / row[1], sklearn, 1e3 * checked]


def run(directory: Path | None, quick: bool) -> Result:
    rows = [_measure(case) for case in tqdm(list(_cases(directory, quick)))]
    behind = geometric_mean(row[7] / row[6] for row in rows if row[6] != "not run")
    title = (
        f"In geometric mean, a speed-up of {geometric_mean(row[5] for row in rows):.1f} on JAXopt, "
        f"and {behind:.1f} times scikit-learn's time with default tolerances"
    )
    columns = [
        "problem",
        "our ms",
        "form",
        "JAXopt ms",
        "form",
        "speed-up",
        "scikit-learn ms",
        "our ms, default tolerances",
    ]
    return Result(
        {"accuracy": _ACCURACY, "dtype": "float64", "quick": quick},
        [],
        [Table(title, columns, rows)],
    )
