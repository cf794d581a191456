"""Adaptive Gradient Descent: Algorithms 1, 4 and 5 and their variants."""

from typing import Any, Literal

import jax.numpy as jnp
import optax

from optax_adgd import _rules
from optax_adgd._curvature import stepsize
from optax_adgd._curvature.safeguards import Safeguards
from optax_adgd._curvature.secant import Point, measure, relative_grad_norms
from optax_adgd._methods import averaging, fallback
from optax_adgd._methods.base import Method, check_number, check_positive, static
from optax_adgd._numerics import trees
from optax_adgd._numerics.scalars import cast
from optax_adgd._numerics.trees import AxisName, Tree
from optax_adgd._rules import Measurement, Scalar

RuleName = Literal["standard", "general", "known_smoothness", "strongly_convex", "tight", "2024"]

_RULES: dict[str, Any] = {
    "standard": _rules.standard,
    "general": _rules.general,
    "known_smoothness": _rules.known_smoothness,
    "strongly_convex": _rules.strongly_convex,
    "tight": _rules.tight,
    "2024": _rules.proximal,
}


class AdGD(Method):
    name = "adgd"

    init_stepsize: Scalar | None
    rule_args: tuple[Scalar, ...]
    rule: str = static()
    average: bool = static()
    sign: int = static()
    axis_name: AxisName = static()

    def init(self, params: Tree) -> Any:
        state = stepsize.init(params)
        return averaging.init(state, params) if self.average else state

    def update(self, grads: Tree, state: Any, params: Tree, **extra: Any) -> tuple[Tree, Any]:
        old = state.inner if self.average else state
        here, past = Point(params, extra.get("value"), grads), old.past
        rule = _RULES[self.rule](*(cast(arg, past.stepsize) for arg in self.rule_args))
        guards = Safeguards(rule, self.init_stepsize, trees.epsilon(params))

        # ‖x_k - x_{k-1}‖ and ‖g_k - g_{k-1}‖
        secant = measure(here, old.last, fallback.needs(old), self.axis_name)
        ratios = relative_grad_norms(here, old.last, secant, self.axis_name)

        # λ_k = min(√(1 + θ_{k-1}) λ_{k-1},  ‖Δx‖ / (2 ‖Δg‖)),   θ_k = λ_k / λ_{k-1}
        bound = rule.bound(Measurement(past.stepsize, secant.inverse_curvature, ratios))
        lam = jnp.minimum(rule.growth(past.theta) * past.stepsize, bound)
        lam, theta = guards.apply(lam, bound, past, secant)

        new = stepsize.record(old, here, secant, accepted=secant.finite)
        new = new._replace(stepsize=lam, theta=theta)
        new, lam, retreat = fallback.if_noisy(old, new, secant, params)

        # x_{k+1} = x_k - λ_k g_k
        step = trees.combine((1, retreat), (-lam, new.prev_grads))
        state = averaging.update(state, new, params, secant, guards) if self.average else new
        return trees.cast_like(trees.combine((self.sign, step)), params), state


def _build(
    init_stepsize: Scalar | None,
    rule: str,
    alpha: Scalar | None,
    smoothness: Scalar | None,
    average: bool,
    axis_name: AxisName,
    sign: int,
) -> optax.GradientTransformationExtraArgs:
    if rule not in _RULES:
        raise ValueError(f"Unknown `rule` {rule!r}. Choose one of {list(_RULES)}.")
    for name, value, owner in [
        ("alpha", alpha, "general"),
        ("smoothness", smoothness, "known_smoothness"),
    ]:
        if value is None and rule == owner:
            raise ValueError(f"rule={owner!r} needs `{name}`.")
        if value is not None and rule != owner:
            raise ValueError(f"`{name}` applies only with rule={owner!r}, got rule={rule!r}.")
    check_positive("init_stepsize", init_stepsize)
    check_positive("smoothness", smoothness)
    if alpha is not None:
        check_number("alpha", alpha, lambda a: 0 < a < 1, "strictly between 0 and 1")
    if smoothness is not None and init_stepsize is None:
        init_stepsize = 1 / smoothness
    rule_args = tuple(arg for arg in (alpha, smoothness) if arg is not None)
    return AdGD(init_stepsize, rule_args, rule, bool(average), sign, axis_name).transformation()


def adgd(
    init_stepsize: Scalar | None = None,
    *,
    rule: RuleName = "standard",
    alpha: Scalar | None = None,
    smoothness: Scalar | None = None,
    average: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Adaptive Gradient Descent, for full-batch gradients. For minibatches, ``adapt`` is better.

    .. math::
        L_k &= \|g_k - g_{k-1}\| \,/\, \|x_k - x_{k-1}\| \\
        \lambda_k &= \min\{\sqrt{1 + \theta_{k-1}}\, \lambda_{k-1},\ 1 / (2 L_k)\} \\
        x_{k+1} &= x_k - \lambda_k g_k, \qquad \theta_k = \lambda_k / \lambda_{k-1}

    Every rule provably converges on convex functions with a locally Lipschitz
    gradient. ``update`` needs ``params``. Given ``value=loss`` too, it also retreats
    from points where the loss is not finite although the gradient is.

    If the gradient keeps changing while the parameters stand still, as on minibatches, it
    changes for good to the stepsize of Distance over Gradients. That is not the paper's.

    Args:
        init_stepsize: λ₀. By default a short probe sized from the start and its dtype.
        rule: ``"standard"`` (Algorithm 1), ``"general"`` (Algorithm 4),
            ``"known_smoothness"`` (Algorithm 5), ``"strongly_convex"`` (Theorem 2),
            ``"tight"`` (the paper's footnote) or ``"2024"`` (the authors' later rule).
        alpha: α in (0, 1), for ``"general"``.
        smoothness: the gradient's Lipschitz constant, for ``"known_smoothness"``.
        average: also keep Theorem 1's averaged iterate, which
            ``optax.tree.get(state, "average")`` returns.
        axis_name: the ``shard_map`` or ``pmap`` axes over which parameters are split.

    Example:
        >>> import jax, jax.numpy as jnp, optax, optax_adgd as oa
        >>> loss = lambda x: jnp.sum(jnp.cosh(x - 2))
        >>> optimizer, x = oa.adgd(), jnp.zeros(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(30):
        ...     updates, state = optimizer.update(jax.grad(loss)(x), state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(3))
        [2. 2.]

    References:
        Malitsky and Mishchenko, *Adaptive Gradient Descent without Descent*, ICML 2020.
    """
    return _build(init_stepsize, rule, alpha, smoothness, average, axis_name, sign=1)


def scale_by_adgd(
    init_stepsize: Scalar | None = None,
    *,
    rule: RuleName = "standard",
    alpha: Scalar | None = None,
    smoothness: Scalar | None = None,
    average: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """:func:`adgd` without the sign flip: returns ``λ_k g_k``.

    Follow it with ``optax.scale(-1)`` or ``optax.scale_by_learning_rate``. The arguments are
    those of :func:`adgd`.
    """
    return _build(init_stepsize, rule, alpha, smoothness, average, axis_name, sign=-1)
