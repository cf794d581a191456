"""The wait for the first update of a model with many leaves: tracing and compiling."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks.timing import compiled, in_new_process
from experiments.results import Table
from optax_adgd._methods.direction import muon

_WIDTH = 64


class Contender(NamedTuple):
    build: Callable[[], Any]
    yardstick: str = "Adam"
    takes_grad_fn: bool = False


_adam = lambda: optax.adam(1e-3)
_adapted_adam = lambda: oa.adapt(optax.adam(1.0))
FOR_NETWORKS = {
    "Adam": Contender(_adam),
    "adgd()": Contender(oa.adgd),
    "adgd_accel()": Contender(oa.adgd_accel),
    "adsgd()": Contender(oa.adsgd, takes_grad_fn=True),
    "adapt(adam)": Contender(_adapted_adam),
    "Muon": Contender(lambda: muon(1e-3), "Muon"),
    "adapt()": Contender(oa.adapt, "Muon"),
}
OTHERS = {
    "Adam": Contender(_adam),
    "adgd(rule='tight')": Contender(lambda: oa.adgd(rule="tight")),
    "adgd(average=True)": Contender(lambda: oa.adgd(average=True)),
    "adapt(adam), grad_fn": Contender(_adapted_adam, takes_grad_fn=True),
    "adprox(l1)": Contender(lambda: oa.adprox(oa.prox.l1(1e-3))),
    "adprox(l1, accelerate=True)": Contender(lambda: oa.adprox(oa.prox.l1(1e-3), accelerate=True)),
    "adqn()": Contender(oa.adqn),
}


def transformer_shapes(leaves: int, width: int = _WIDTH) -> list[jax.ShapeDtypeStruct]:
    """Blocks of twelve leaves: four matrices with their biases, and two layer norms."""
    matrices = (width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)
    block = [shape for matrix in matrices for shape in (matrix, matrix[1:])] + [(width,)] * 4
    return [jax.ShapeDtypeStruct(block[k % len(block)], jnp.float32) for k in range(leaves)]


def update_of(contender: Contender, params: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """One update as a function, and the shapes of its arguments."""
    optimizer = optax.with_extra_args_support(contender.build())

    def step(params: Any, state: Any, grads: Any, value: jax.Array) -> Any:
        extra: dict[str, Any] = {"value": value}
        if contender.takes_grad_fn:  # the cheapest gradient that depends on each leaf
            extra = {"grad_fn": lambda other: jax.tree.map(jax.lax.mul, other, grads)}
        updates, state = optimizer.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    value = jax.ShapeDtypeStruct((), jnp.float32)
    return step, (params, jax.eval_shape(optimizer.init, params), params, value)


def _seconds(name: str, leaves: int) -> float:
    compiled(jnp.sin, 1.0)  # the first compilation also starts XLA
    step, arguments = update_of((FOR_NETWORKS | OTHERS)[name], transformer_shapes(leaves))
    return compiled(step, *arguments, donate_argnums=(0, 1))[1]


def growth(contenders: dict[str, Contender], few: int, repeats: int) -> Table:
    """The best of ``repeats`` for ``few`` leaves, and one measurement of four times as many."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for leaves in [few] * repeats + [4 * few]:
        for name in tqdm(contenders, desc=f"{leaves} leaves"):
            times[name].append(in_new_process(_seconds, name, leaves))
    rows = []
    for name, contender in contenders.items():
        short, long = min(times[name][:-1]), times[name][-1]
        peer = times[contender.yardstick]
        rows.append([name, short, short / min(peer[:-1]), long, long / peer[-1], long / short])
    columns = [c for n in (few, 4 * few) for c in (f"{n} leaves, s", "over Adam or Muon")]
    return Table("Trace and compile of one update", ["optimizer", *columns, "growth"], rows)


def _task(title: str) -> tuple[Any, Any]:
    """A model with random weights, and a batch for it."""
    from experiments.networks import models, pretrained

    if title == "DistilGPT2":
        tokens = jax.random.randint(jax.random.key(0), (2, 33), 0, 50_000)
        return pretrained.DistilGPT2(), (tokens[:, :-1], tokens[:, 1:])
    images = jax.random.normal(jax.random.key(0), (8, 32, 32, 3)), jnp.arange(8)
    return models.DenseNet() if title == "DenseNet-121" else models.DenseNet(4, (1, 1)), images


def _first_step(title: str, name: str) -> tuple[int, float]:
    """The model's leaves, and the seconds from the optimizer's ``init`` to the end of a step."""
    (model, batch), optimizer = _task(title), FOR_NETWORKS[name].build()

    def step(params: Any, state: Any, statistics: Any, batch: Any) -> Any:
        def loss(params: Any) -> tuple[jax.Array, Any]:
            weights = {"params": params, **statistics}
            logits, new = model.apply(weights, batch[0], True, mutable=list(statistics))
            return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean(), new

        grads, statistics = jax.grad(loss, has_aux=True)(params)
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state, statistics

    rng = np.random.default_rng(0)
    draw = lambda leaf: jnp.asarray(0.02 * rng.random(leaf.shape, np.float32))
    shapes = jax.eval_shape(lambda: model.init(jax.random.key(0), batch[0], False))
    statistics = jax.block_until_ready(jax.tree.map(draw, shapes))
    params = statistics.pop("params")
    begin = time.perf_counter()
    state = optimizer.init(params)
    jax.block_until_ready(jax.jit(step, donate_argnums=(0, 1))(params, state, statistics, batch))
    return len(jax.tree.leaves(params)), time.perf_counter() - begin


def real_models(titles: list[str], names: list[str]) -> Table:
    rows = []
    for title in titles:
        found = [in_new_process(_first_step, title, name) for name in tqdm(names, desc=title)]
        rows.append([title, found[0][0], *(seconds for _, seconds in found)])
    return Table("Seconds to the end of the first step", ["model", "leaves", *names], rows)


def tables(quick: bool) -> list[Table]:
    if quick:
        two = {name: FOR_NETWORKS[name] for name in ("Adam", "adgd()")}
        return [growth(two, 3, 1), real_models(["a small DenseNet"], ["adgd()"])]
    names = ["Adam", "adgd()", "adapt(adam)", "Muon", "adapt()"]
    return [
        growth(FOR_NETWORKS, 240, 2),
        growth(OTHERS, 60, 1),
        real_models(["DistilGPT2", "DenseNet-121"], names),
    ]
