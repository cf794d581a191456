"""The point that a check examines."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from optax_adgd._numerics.trees import Tree
from optax_adgd._solving.accuracy import Accuracy


class Site(NamedTuple):
    """All in working coordinates."""

    params: Tree
    value: jax.Array
    grads: Tree  # 0 where a bound holds a parameter
    origin: Tree
    free: Callable[[Tree], Tree]  # zeroes those entries of any vector
    accuracy: Accuracy
    # With a prox: how much of the gradient its rounding could hide. The value then lacks the
    # penalty, so that nothing can be learned by comparing values.
    blur: Tree = None

    @property
    def magnitudes(self) -> Tree:
        return self.accuracy.magnitudes(self.params, self.origin)
