"""What ``plot`` draws, read back from Matplotlib's artists, and what a batch prints."""

import pickle
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats

import optax_adgd as oa
from tests.library.helpers import assert_close, rosenbrock


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def solve(**options):
    return oa.minimize(rosenbrock, jnp.zeros(2), atol=1e-4, **options)


def batch(status, steps):
    zeros = np.zeros(np.shape(status))
    return oa.Solution(zeros, zeros, zeros, np.array(steps), np.array(status))


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_a_solve_draws_its_history_and_solves_can_share_axes():
    sol = solve(history=50)
    values, residuals = axes = sol.plot(label="whole")
    assert_close(values.lines[0].get_xydata(), np.c_[sol.history.step, sol.history.value], 0)
    assert_close(residuals.lines[0].get_ydata(), sol.history.residual, 0)
    assert solve(history=50, max_steps=3).plot(axes, label="cut")[0] is values
    assert legend(values) == ["whole", "cut"] and residuals.get_yscale() == "log"
    assert residuals.get_ylabel() == "gradient norm"


@pytest.mark.parametrize("slowest", [12, 10_000])
def test_a_batch_draws_every_problem_once(slowest):
    steps, statuses = batch([[0, 0, 3], [0, 1, 0]], [[5, 9, 0], [5, slowest, 7]]).plot()
    assert [sum(bar.get_height() for bar in bars) for bars in steps.containers] == [4, 1, 1]
    (slow,) = (bar for bar in steps.containers[1] if bar.get_height())
    assert slow.get_x() < slowest < slow.get_x() + slow.get_width()
    names = [label.get_text() for label in statuses.get_yticklabels()]
    counts = dict(zip(names, statuses.containers[0].datavalues, strict=True))
    assert counts == {"CONVERGED": 4, "MAX_STEPS": 1, "DIVERGED": 1}


def test_a_batch_prints_its_counts_and_its_first_failures():
    text = repr(batch([0, 5, *[3] * 7, 0], np.ones(10)))
    assert "7 of 10: Non-finite" in text and "2 of 10: Converged" in text
    assert "first failures: DIVERGED at 2, 3, 4, 5, 6, ...; PLATEAU at 1\n" in text
    assert "MAX_STEPS at (1, 0)\n" in repr(batch([[0, 0], [1, 0]], np.ones((2, 2))))
    assert "failures" not in repr(batch([0, 0], [1, 1]))


def test_a_fit_draws_its_data_curve_band_and_residuals():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 20)
    y, model = 2 * x + rng.normal(0, 0.5, 20), lambda p, x: p[0] * x + p[1]
    loss = oa.squares(lambda p: (model(p, x) - y) / 0.5)
    sol = oa.minimize(loss, np.array([1.0, 1.0]), prox=oa.prox.box([None, 1.0]))
    found = oa.uncertainty(loss, sol, absolute_sigma=True)
    assert found.on_bound[1]
    top, bottom = found.plot(model, x, y, 0.5, width=2)
    slope, error = x @ (y - 1) / (x @ x), 0.5 / np.linalg.norm(x)
    data, curve = top.lines
    assert_close(data.get_xydata(), np.c_[x, y], 0)
    assert_close(curve.get_ydata(), slope * curve.get_xdata() + 1, 1e-4)
    at, outline = top.collections[-1].get_paths()[0].vertices.T
    assert_close(abs(outline - slope * at - 1), 2 * error * at, 1e-4)
    assert_close(bottom.lines[0].get_xydata(), np.c_[x, (y - slope * x - 1) / 0.5], 1e-3)
    with pytest.raises(ValueError, match="one length"):
        found.plot(model, x, y[1:])


def test_a_profile_draws_the_loss_for_each_free_parameter():
    loss = lambda p: p["rate"] - 3 * jnp.log(p["rate"]) + p["known"] ** 2
    sol = oa.minimize(loss, {"rate": 1.0, "known": 1.0}, fixed=["known"])
    found = oa.profile(loss, sol, level=0.95)
    (axes,) = found.plot()
    rate, rise = axes.lines[0].get_xydata().T
    assert axes.get_xlabel() == "params['rate']"
    assert_close(rise, 2 * (rate - 3 - 3 * np.log(rate / 3)), 0.15)
    assert_close((rate[0], rate[-1]), (found.lower["rate"], found.upper["rate"]), 0.01)


def run(key, rate, shift):
    curve = rate * jnp.arange(4.0) + shift + jax.random.normal(key)
    return {"curve": curve, "last": curve[-1]}


def test_a_sweep_draws_each_setting_with_its_band():
    result = oa.sweep(run, 5, {"shift": [0, 7], "rate": [1.0, 0.01, 0.1]})
    curves, lasts = pickle.loads(pickle.dumps(result)).plot(confidence=0.8)
    assert legend(curves)[4] == "shift=7, rate=0.01" and curves.get_ylabel() == "curve"
    runs = np.array(result.runs["curve"][:, 1, 1], float)
    assert_close(curves.lines[4].get_ydata(), runs.mean(0), 1e-6)
    low, high = scipy.stats.t.interval(0.8, 4, runs.mean(0), scipy.stats.sem(runs))
    outline = curves.collections[4].get_paths()[0].vertices[:, 1]
    assert_close((outline.min(), outline.max()), (low.min(), high.max()), 1e-6)

    assert legend(lasts) == ["shift=0", "shift=7"] and lasts.get_xscale() == "log"
    expected = np.c_[[0.01, 0.1, 1], result.runs["last"].mean(0)[1, [1, 2, 0]]]
    assert_close(lasts.lines[1].get_xydata(), expected, 1e-5)


@pytest.mark.parametrize("shape", [(12, 1), (3, 4), (2, 6)])
def test_twelve_settings_differ_and_their_legend_stands_beside_them(shape):
    grid = {"shift": np.arange(shape[0]), "rate": np.arange(shape[1])}
    axes = oa.sweep(lambda key, **point: run(key, **point)["curve"], 3, grid).plot()
    assert len({(line.get_color(), line.get_linestyle()) for line in axes.lines}) == 12
    axes.figure.canvas.draw()
    box, figure = axes.get_legend().get_window_extent(), axes.figure.bbox
    assert len(legend(axes)) == 12 and axes.bbox.x1 <= box.x0 < box.x1 <= figure.x1 and box.y0 >= 0


def test_a_sweep_on_a_log_axis_smoothed_and_with_a_diverged_seed():
    def wild(key, kind):
        curve = jnp.exp(3 * jax.random.normal(key, (9,)))
        return jnp.where((kind == "bad") & (key == jax.random.key(1)), jnp.inf, curve)

    result = oa.sweep(wild, 4, {"kind": ["good", "bad"]})
    axes, runs = result.plot(log=True, smooth=3), np.array(result.runs[:, 0], float)
    assert legend(axes) == ["good", "bad, 1 of 4 diverged"] and axes.get_yscale() == "log"
    expected = [runs[:, max(step - 2, 0) : step + 1].mean() for step in range(9)]
    assert_close(axes.lines[0].get_ydata(), np.array(expected), 0, 1e-9)
    assert all(band.get_paths()[0].vertices[:, 1].min() > 0 for band in axes.collections)
    assert_close(result.plot(quantiles=(0, 1)).lines[0].get_ydata(), np.median(runs, 0), 0, 1e-9)


def test_named_choices_label_the_axis_of_a_number():
    result = oa.sweep(lambda key, rate: run(key, rate, 0)["last"], 3, {"rate": {"b": 2, "a": 1}})
    assert [tick.get_text() for tick in result.plot().get_xticklabels()] == ["b", "a"]


def test_a_sweep_is_still_a_tuple_of_one_and_plots_after_a_tree_map():
    result = oa.sweep(lambda key, rate: run(key, rate, 0)["curve"], 3, {"rate": [1.0, 2.0]})
    (runs,) = result
    assert runs is result.runs and repr(result).startswith("Sweep(runs=")
    axes = jax.tree.map(jnp.abs, result).plot(label="size")
    assert legend(axes) == ["size, index 0=0", "size, index 0=1"]


def test_what_cannot_be_drawn_is_explained(monkeypatch):
    with pytest.raises(ValueError, match="history=200"):
        solve().plot()
    with pytest.raises(ValueError, match="needs 2 axes"):
        solve(history=50).plot(plt.gca())
    for shape in [(), (2, 2)]:
        with pytest.raises(ValueError, match=r"band\(\)"):
            oa.sweep(lambda key, shape=shape: jax.random.normal(key, shape), 2).plot()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        solve(history=50).plot()
