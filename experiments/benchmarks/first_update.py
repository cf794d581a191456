"""The wait for the first update of a model with many leaves: tracing and compiling."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from tqdm import tqdm

import optax_adgd as oa
from experiments.benchmarks.timing import compiled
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


def _seconds(contender: Contender, leaves: int) -> float:
    step, arguments = update_of(contender, transformer_shapes(leaves))
    jax.clear_caches()
    return compiled(step, *arguments, donate_argnums=(0, 1))[1]


def growth(contenders: dict[str, Contender], few: int, repeats: int) -> Table:
    """The best of ``repeats`` for ``few`` leaves, and one measurement of four times as many."""
    _seconds(contenders["Adam"], 1)  # the first compilation also starts XLA
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for leaves in [few] * repeats + [4 * few]:
        for name, contender in tqdm(contenders.items(), desc=f"{leaves} leaves"):
            times[name].append(_seconds(contender, leaves))
    rows = []
    for name, contender in contenders.items():
        short, long = min(times[name][:-1]), times[name][-1]
        peer = times[contender.yardstick]
        rows.append([name, short, short / min(peer[:-1]), long, long / peer[-1], long / short])
    columns = [c for n in (few, 4 * few) for c in (f"{n} leaves, s", "over Adam or Muon")]
    return Table("Trace and compile of one update", ["optimizer", *columns, "growth"], rows)


def _first_step(model: Any, variables: Any, batch: Any, optimizer: Any) -> float:
    """Seconds from the optimizer's ``init`` to the end of the first training step."""

    def step(params: Any, state: Any, statistics: Any, batch: Any) -> Any:
        def loss(params: Any) -> tuple[jax.Array, Any]:
            weights = {"params": params, **statistics}
            logits, new = model.apply(weights, batch[0], True, mutable=list(statistics))
            return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean(), new

        grads, statistics = jax.grad(loss, has_aux=True)(params)
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state, statistics

    statistics = jax.tree.map(jnp.copy, variables)
    params = jax.block_until_ready(statistics.pop("params"))
    jax.clear_caches()
    begin = time.perf_counter()
    state = optimizer.init(params)
    jax.block_until_ready(jax.jit(step, donate_argnums=(0, 1))(params, state, statistics, batch))
    return time.perf_counter() - begin


def real_models(quick: bool) -> Table:
    from experiments.networks import models, pretrained

    key, names = jax.random.key(0), ["Adam", "adgd()", "adapt(adam)", "Muon", "adapt()"]
    images = jax.random.normal(key, (8, 32, 32, 3)), jnp.arange(8)
    tokens = jax.random.randint(key, (2, 33), 0, 50_000)
    tasks: dict[str, tuple[Any, Any]] = {
        "DistilGPT2": (pretrained.DistilGPT2(), (tokens[:, :-1], tokens[:, 1:])),
        "DenseNet-121": (models.DenseNet(), images),
    }
    if quick:
        tasks = {"a small DenseNet": (models.DenseNet(4, (1, 1)), images)}
    rows = []
    for title, (model, batch) in tasks.items():
        variables = model.init(key, batch[0], False)
        optimizers = (FOR_NETWORKS[name].build() for name in tqdm(names, desc=title))
        seconds = [_first_step(model, variables, batch, optimizer) for optimizer in optimizers]
        rows.append([title, len(jax.tree.leaves(variables["params"])), *seconds])
    return Table("Seconds to the end of the first step", ["model", "leaves", *names], rows)


def tables(quick: bool) -> list[Table]:
    return [
        growth(FOR_NETWORKS, 12 if quick else 240, 1 if quick else 3),
        growth(OTHERS, 3 if quick else 60, 1),
        real_models(quick),
    ]
