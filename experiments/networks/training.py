"""Training a classifier, such that a run's state and step count determine all that follows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn

from experiments.data.named import Split

_CIFAR_MEAN = np.array([0.4914, 0.4822, 0.4465], np.float32)
_CIFAR_STD = np.array([0.2470, 0.2435, 0.2616], np.float32)
_RENEWALS = 30  # batches, after which 4% of BatchNorm's old statistics remain


class Run(NamedTuple):
    params: Any
    statistics: Any  # BatchNorm's
    optimizer: Any


def augment(key: jax.Array, images: jax.Array) -> jax.Array:
    """The standard augmentation: pad by 4, crop at random, and flip half."""
    shift_key, flip_key = jax.random.split(key)
    padded = jnp.pad(images, ((0, 0), (4, 4), (4, 4), (0, 0)))
    shifts = jax.random.randint(shift_key, (len(images), 2), 0, 9)
    crop = lambda image, at: jax.lax.dynamic_slice(image, (at[0], at[1], 0), images.shape[1:])
    cropped = jax.vmap(crop)(padded, shifts)
    flips = jax.random.bernoulli(flip_key, shape=(len(images), 1, 1, 1))
    return jnp.where(flips, cropped[:, :, ::-1], cropped)


def _normalise(inputs: jax.Array) -> jax.Array:
    return (inputs / 255 - _CIFAR_MEAN) / _CIFAR_STD if inputs.dtype == jnp.uint8 else inputs


@functools.partial(jax.jit, static_argnums=0)
def _init(model: nn.Module, key: jax.Array, inputs: jax.Array) -> tuple[Any, Any]:
    variables = model.init(key, _normalise(inputs), False)
    return variables["params"], variables.get("batch_stats", {})


@functools.partial(jax.jit, static_argnums=0)
def _predict(model: nn.Module, params: Any, statistics: Any, inputs: jax.Array) -> jax.Array:
    variables = {"params": params, "batch_stats": statistics}
    return jnp.argmax(jnp.asarray(model.apply(variables, _normalise(inputs), False)), axis=-1)


class Trainer:
    """Steps run in a Python loop: on a CPU, convolutions are ten times slower in a scan.

    They are as slow in a ``cond``, so an optimizer that gets ``grad_fn`` is told when to call it.
    """

    def __init__(
        self,
        model: nn.Module,
        data: Split,
        optimizer: Callable[[Any], optax.GradientTransformation],
        *,
        augmented: bool = False,
        batch_size: int = 128,
        passes_grad_fn: bool = True,
        init_scale: float = 1.0,
    ) -> None:
        self.model, self.data, self.optimizer = model, data, optimizer
        self.augmented, self.batch_size, self.passes_grad_fn = augmented, batch_size, passes_grad_fn
        self.init_scale = init_scale
        self.steps_per_epoch = len(data.train[1]) // batch_size
        self._train = jnp.asarray(data.train[0]), jnp.asarray(data.train[1])
        self._compiled = jax.jit(self._step, static_argnames="refresh", donate_argnums=0)
        self._start = jax.jit(self._scaled_start)
        self._renew = jax.jit(self._renewed_statistics)

    def init(self, seed: int, rate: Any = 0.0) -> Run:
        params, statistics = _init(self.model, jax.random.key(seed), self._train[0][:1])
        return self._start(params, statistics, rate)

    def _scaled_start(self, params: Any, statistics: Any, rate: Any) -> Run:
        params = jax.tree.map(lambda x: self.init_scale * x if x.ndim > 1 else x, params)
        return Run(params, statistics, self.optimizer(rate).init(params))

    def batches(self, seed: int, epoch: int) -> np.ndarray:
        order = np.random.default_rng([seed, epoch]).permutation(len(self._train[1]))
        return order[: self.steps_per_epoch * self.batch_size].reshape(-1, self.batch_size)

    def step(
        self, run: Run, rows: np.ndarray, seed: int, count: int, rate: Any = 0.0
    ) -> tuple[Run, jax.Array, int]:
        """Returns the new state, the batch's loss, and the gradients that the step took."""
        refresh = self.passes_grad_fn and bool(getattr(run.optimizer, "refresh_due", False))
        run, loss = self._compiled(run, self._train, rows, seed, count, rate, refresh=refresh)
        return run, loss, 1 + refresh

    def _step(
        self,
        run: Run,
        train: Any,
        rows: Any,
        seed: Any,
        count: Any,
        rate: Any,
        refresh: bool,
    ) -> tuple[Run, jax.Array]:
        inputs, labels = train[0][rows], train[1][rows]
        key = jax.random.fold_in(jax.random.key(seed), count)
        if self.augmented:
            inputs = augment(key, inputs)
        loss = lambda params: self.loss(params, run.statistics, (inputs, labels), key)
        gradient = jax.value_and_grad(loss, has_aux=True)
        (value, statistics), grads = gradient(run.params)
        extra = {"grad_fn": lambda p: gradient(p)[1], "refresh": refresh}
        updates, state = optax.with_extra_args_support(self.optimizer(rate)).update(
            grads, run.optimizer, run.params, **(extra if self.passes_grad_fn else {})
        )
        return Run(optax.apply_updates(run.params, updates), statistics, state), value

    def loss(
        self, params: Any, statistics: Any, batch: tuple[Any, Any], key: jax.Array
    ) -> tuple[jax.Array, Any]:
        """The batch's loss, and the new statistics."""
        variables = {"params": params, "batch_stats": statistics}
        logits, changed = self.model.apply(
            variables, _normalise(batch[0]), True, mutable="batch_stats"
        )
        value = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1].astype(int))
        return value.mean(), changed.get("batch_stats", {})

    def accuracy(self, run: Run) -> float:
        """On the test set, in percent."""
        if isinstance(run.optimizer, optax.contrib.ScheduleFreeState):
            run = self._averaged(run)
        inputs, labels = self.data.test
        chunks = np.split(inputs, range(500, len(inputs), 500))
        predictions = [_predict(self.model, run.params, run.statistics, x) for x in chunks]
        return float(100 * np.mean(np.concatenate(predictions) == labels))

    def _averaged(self, run: Run) -> Run:
        """A schedule-free optimizer is tested at its average, which needs its own statistics."""
        params = optax.contrib.schedule_free_eval_params(run.optimizer, run.params)
        statistics = run.statistics
        for rows in self.batches(0, 0)[:_RENEWALS] if statistics else []:
            statistics = self._renew(params, statistics, self.data.train[0][rows])
        return run._replace(params=params, statistics=statistics)

    def _renewed_statistics(self, params: Any, statistics: Any, inputs: jax.Array) -> Any:
        variables = {"params": params, "batch_stats": statistics}
        _, changed = self.model.apply(variables, _normalise(inputs), True, mutable="batch_stats")
        return changed["batch_stats"]
