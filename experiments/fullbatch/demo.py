"""The demo: logistic regression by AdGD, GD and Nesterov, through ``minimize``."""

import numpy as np
import scipy.sparse
from sklearn.datasets import load_breast_cancer

import optax_adgd as oa
from experiments import problems
from experiments.data import named
from experiments.data.named import Labelled
from experiments.fullbatch.paper import Options, at_one_over_l
from experiments.results import Curve, Panel, Result, Table

_RTOL, _MAX_STEPS = 1e-8, 5000


def breast_cancer() -> Labelled:
    features, labels = load_breast_cancer(return_X_y=True)
    standardised = (features - features.mean(0)) / features.std(0)
    return Labelled("breast cancer", scipy.sparse.csr_array(standardised), 2.0 * labels - 1)


def run(options: Options) -> Result:
    sets = [named.classification(name, options.directory) for name in options.files]
    max_steps, panels, tables = 200 if options.quick else _MAX_STEPS, [], []
    for problem in map(problems.logistic, sets or [breast_cancer()]):
        assert problem.optimum is not None
        optimum, curves, rows = problem.optimum(), [], []
        for label, method in at_one_over_l(problem).items():
            sol = oa.minimize(
                problem.fun,
                problem.x0,
                problem.args,
                method=method,
                rtol=_RTOL,
                max_steps=max_steps,
                history=400,
            )
            assert sol.history is not None
            gaps = np.maximum(sol.history.value - optimum, 1e-16)
            curves.append(Curve(label, sol.history.step, gaps))
            status = oa.Status(int(sol.status)).name
            rows.append(
                [label, int(sol.steps), f"{sol.value:.12f}", float(sol.value - optimum), status]
            )
        panels.append(Panel(problem.name, "steps", "f(x) - f*", curves))
        title = f"Logistic regression on {problem.name}: f* = {optimum:.12f} by Newton's method"
        tables.append(Table(title, ["method", "steps", "f(x)", "f(x) - f*", "status"], rows))
    return Result({"rtol": _RTOL, "max_steps": max_steps, "dtype": "float64"}, panels, tables)
