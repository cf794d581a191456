"""The recipes of docs/fits.md as one would write them in lmfit, iminuit or SciPy.

Each takes that recipe's data by name. Its last line returns numbers to compare, and is not counted.
"""

from typing import Any

import lmfit
import numpy as np
from iminuit import Minuit
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime, curve_fit, least_squares


def spectrum(f: Any, power: Any) -> Any:
    line = lambda f, a, centre, width, floor: a / (1 + ((f - centre) / width) ** 2) + floor
    start = lmfit.create_params(a=4e4, centre=1 / 11, width=0.01, floor=1e3)
    start["centre"].vary, start["floor"].min = False, 0
    fit = lmfit.Model(line).fit(power, start, f=f)
    band = fit.eval_uncertainty()
    fit.plot().axes[1].fill_between(f, fit.best_fit - band, fit.best_fit + band)
    return fit.params["a"].value, fit.params["width"].value


def tied(f: Any, power: Any) -> Any:
    peak = lambda centre, width: 1 / (1 + ((f - centre) / width) ** 2)
    misfit = lambda p: p["a"] * peak(p["c"], p["w"]) + p["b"] * peak(p["d"], p["w"]) - power
    start = lmfit.create_params(c=0.09, w=0.01, a=4e4, b=2e3, d={"expr": "2 * c"})
    second = lmfit.minimize(misfit, start).params["d"]
    return second.value, second.stderr


def shared(sea: Any, angle: Any) -> Any:
    season = lambda p: np.cos(angle - p["s0"]) + p["s1"] * np.cos(2 * angle - p["s2"])
    misfit = lambda p: [p[f"m{i}"] + p[f"a{i}"] * season(p) - sea[i] for i in range(61)]
    own = {f"m{i}": sea[i].mean() for i in range(61)} | {f"a{i}": 3.0 for i in range(61)}
    fit = lmfit.minimize(misfit, lmfit.create_params(s0=1.0, s1=0.1, s2=1.0, **own))
    return fit.params["s0"].value, fit.params["s0"].stderr


def image(image: Any, rows: Any, columns: Any) -> Any:
    hill = lambda a, y, x, w, b: a * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / w**2) + b
    start = lmfit.create_params(a=100.0, y=7, x=7, w=5, b=400)
    fit = lmfit.minimize(lambda p: hill(**p) - image, start, nan_policy="omit")
    return [parameter.stderr for parameter in fit.params.values()]


def outliers(income: Any, food: Any) -> Any:
    misfit = lambda p: p[0] * (income / 1000) ** p[1] - food
    fit = least_squares(misfit, [600.0, 1.0], loss="huber", f_scale=100.0)
    errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / 233)
    return (fit.x, errors)[0]  # SciPy has no M-estimator's errors, so those differ


def likelihood(days: Any, grid: Any) -> Any:
    hazard = lambda p, t: (t / p[1]) ** p[0]
    loss = lambda p: 2 * np.sum(hazard(p, days) - np.log(p[0] / days * hazard(p, days)))
    fit = Minuit(loss, [1.0, 30.0]).migrad().minos(cl=0.95)
    slopes = approx_fprime(fit.values, lambda p: np.exp(-hazard(p, grid)))
    band = np.sqrt(np.einsum("ij,jk,ik->i", slopes, fit.covariance, slopes))
    return fit.values[1] + fit.merrors["x1"].upper, band[20]


def bootstrap(income: Any, food: Any, draws: Any) -> Any:
    law = lambda x, a, b: a * (x / 1000) ** b
    fits = [curve_fit(law, income[draw], food[draw], [600, 1])[0] for draw in draws]
    spread = np.std(fits, axis=0)
    return spread


def starts(spots: Any, years: Any, periods: Any) -> Any:
    misfit = lambda p: p[1] * np.sin(2 * np.pi * years / p[0] + p[2]) + p[3] - spots
    fit = min((least_squares(misfit, [T, 30, 1, 50]) for T in periods), key=lambda fit: fit.cost)
    return fit.x[0], 2 * fit.cost


def ode(y: Any, t: Any) -> Any:
    rate = lambda t, y, *p: -p[1] * (y - p[2]) * (p[3] - y)
    curve = lambda t, *p: solve_ivp(rate, (0, 51), [p[0]], t_eval=t, args=p, rtol=1e-8).y[0]
    best, covariance = curve_fit(curve, t, y, [6.2, 0.02, 1.8, 7.0])
    errors = np.sqrt(np.diag(covariance))
    return (best, errors)[1]
