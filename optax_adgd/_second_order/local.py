"""A problem near one point, as the check sees it: smooth, and in working coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from optax_adgd._curvature.secant import Point
from optax_adgd._methods.bounds import Bounds
from optax_adgd._numerics import trees
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.problem import Problem
from optax_adgd._problem.units import Scaling
from optax_adgd._second_order.accuracy import magnitudes
from optax_adgd._second_order.hessian import Linear
from optax_adgd._second_order.products import Derivatives, Products


class Local(NamedTuple):
    """In a box or with a prox, it is the problem on the face where the point lies."""

    here: Point  # with no gradient where a bound holds a parameter
    scaling: Scaling
    eps: float
    sample: Callable[[Tree], Point]  # after a step from here, kept feasible
    inward: Tree  # 1 on a lower bound, and -1 on an upper one
    project: Linear  # onto the face
    linearize: Callable[[], Linear]  # the Hessian on the face, for products one after another
    derivatives: Callable[[Tree], Derivatives]  # these take in the parameters that a bound holds
    gradient_error: Tree = None  # of each entry, of either sign, if that is a gradient mapping
    proximal: tuple[Point, jax.Array] | None = None  # the loss's own point, and the prox's stepsize

    @property
    def origin(self) -> Tree:
        return self.scaling.origin

    @property
    def sizes(self) -> Tree:
        return trees.sizes(self.here.params)

    @property
    def held(self) -> Tree:
        """Whether a bound holds each parameter."""
        kept = self.project(self.sizes)
        return jax.tree.map(lambda inward, size: (inward != 0) & (size == 0), self.inward, kept)

    @property
    def magnitudes(self) -> Tree:
        leaf = lambda x, origin, unit: magnitudes(x, origin, unit, self.eps)
        return jax.tree.map(leaf, self.here.params, self.origin, self.scaling.units)

    def relative(self, step: Tree) -> Tree:
        return trees.divide_each(trees.absolute(step), self.sizes)


def evaluated(problem: Problem, scaling: Scaling, params: Tree) -> Point:
    value, _, grads = problem.value_and_grad(params)
    value = value.astype(trees.scalar_dtype(params))
    return Point(scaling.position(params), value, scaling.gradient(grads))


def unconstrained(problem: Problem, scaling: Scaling, params: Tree, wanted: jax.Array) -> Local:
    """At the cost of one evaluation."""
    return in_a_box(problem, scaling, evaluated(problem, scaling, params), params, Bounds(), wanted)


def in_a_box(
    problem: Problem, scaling: Scaling, here: Point, like: Tree, bounds: Bounds, wanted: jax.Array
) -> Local:
    """The bounds may be absent. ``like`` gives the parameters' shapes and dtypes."""
    products = Products(problem, scaling, here.params, like, wanted)
    free = bounds.free_at(here.params, here.grads)

    def sample(step: Tree) -> Point:
        position = bounds.clip(trees.combine((1, here.params), (1, step)))
        return evaluated(problem, scaling, scaling.params(position, like))

    def linearize() -> Linear:
        hessian = products.linearize()
        return lambda v: free(hessian(free(v)))

    return Local(
        here=here._replace(grads=free(here.grads)),
        scaling=scaling,
        eps=trees.epsilon(like),
        sample=sample,
        inward=bounds.inward(here.params),
        project=free,
        linearize=linearize,
        derivatives=lambda directions: products.along_each(directions, free(here.grads)),
    )
