"""BFGS with one evaluation a step (Nocedal and Wright, 6.1), and a measured Hessian to finish.

The steps go on until they are small, or for a round. Then the Hessian is measured, and replaces the
model if it is clear of rounding and its Newton step is not too long. If that step is short, a
minimum is confirmed once two more things hold:

- The *probe*, a step along the least determined parameter, raises the loss as the Hessian predicts.
  That exposes a Hessian which is all rounding.
- Within three steps, the model's own step has become small. On a tail it never does.
"""

from typing import NamedTuple

from optax_adgd._curvature.decrease import ARMIJO, QUADRATIC, SHRINK, Line
from optax_adgd._curvature.secant import Point
from optax_adgd._numerics import arrays
from optax_adgd._numerics.arrays import Array, dot, namespace, outer, times
from optax_adgd._problem.penalty import Penalty
from optax_adgd._problem.status import AT_REST, ROUND_OVER, RUNNING, UNCONFIRMED, Status
from optax_adgd._quick import newton, orthants, trust_region
from optax_adgd._quick.state import State
from optax_adgd._second_order.accuracy import (
    NEAR,
    SAFE,
    Newton,
    Order,
    Rounding,
    first_order_tolerance,
    relative_tolerance,
)

_WOLFE = 0.9  # the customary share of the slope
_UNSEEN = 1e3  # ulps of the loss; under such a rise the slopes decide, as in Hager and Zhang's test
# Lengths of steps are relative to the parameters.
_FIRST = 0.01  # short enough to measure the curvature at the start, and far above rounding
_LONGEST = 0.5  # keeps a parameter's sign; a longer step can jump into another valley
_SHORT = 0.1  # near a minimum so short a Newton step shrinks quadratically, and on a tail hardly
_AT_REST = 1e-4  # or more in float32; one Newton step from here gives float64's 1e-8
_GROW = 4.0  # of the last step's length, so that three steps lead from the first to the longest
_MOST_RESCALE = 3.0  # BFGS soon corrects a model that is too bold, but not one that is too timid
_FINISHING_STEPS = 3  # each gains a factor of about ``NEAR``, and three then pass 1e-5
_MOST_HESSIANS = 10  # a plain minimum takes one to five; more only delay the careful stage
# The probe is short, so that the loss is still quadratic. But its rise must be so many roundings,
# to be measured to a few percent, and gains nothing from a hundred times more.
_PROBE, _PROBE_RISE = 0.01, (30.0, 3000.0)
_FARTHEST = 4.0  # a probe of several times the parameters says nothing of the Hessian here
_AGREEMENT = 0.25  # of the probe's rise: room for a cubic term, but not for a Hessian of noise


class Model(NamedTuple):
    inverse: Array  # of the Hessian
    has_scale: Array  # whether it has learned anything
    tolerance: Array  # a step this short ends the round
    round_end: Array  # as does this count of evaluations
    finishing: Array  # whether a small step in this round confirms a minimum
    move: Array  # of Newton's step at the last Hessian, and
    energy: Array  # see ``Rounding``
    probing: Array  # whether the trial is the probe
    probe_rise: Array


class BFGS(NamedTuple):
    eps: float
    round_length: int
    penalty: Penalty | None
    # An augmented Lagrangian is stiff and starts near its minimum, so Newton's steps come first.
    is_augmented: bool

    def model(self, typical: Array) -> Model:
        xp = namespace(typical)
        zero, no = xp.zeros_like(typical[0]), xp.zeros_like(typical[0], bool)
        tolerance = zero + max(first_order_tolerance(self.eps), _AT_REST)
        end = xp.full_like(zero, 0 if self.is_augmented else self.round_length, xp.int32)
        inverse = arrays.diagonal_matrix(typical**2)
        return Model(inverse, no, tolerance, end, no, zero + xp.inf, zero, no, zero)

    def step(self, state: State, seen: Point) -> tuple[State, Array]:
        """The state with the next trial, and whether the point that was ``seen`` is accepted."""
        xp, old, model = namespace(seen.value), state.here, state.model
        if self.penalty:
            seen = orthants.penalized(self.penalty, state, seen)
        step, change = seen.params - old.params, state.free(seen.grads - old.grads)
        unseen = _UNSEEN * self.eps * abs(old.value)
        line = Line(dot(step, old.grads), dot(step, change), seen.value - old.value, unseen)
        is_first, last = state.evaluations == 0, state.length(step)

        finite = xp.isfinite(seen.value) & xp.isfinite(seen.grads).all(0)
        accepted = finite & (is_first | (_decreases(line, model.finishing) & ~model.probing))
        learns = accepted & (line.curvature > 0)
        model = _updated(model, step, change, learns)
        state = state._replace(here=arrays.select(accepted | is_first, seen, old), model=model)
        if self.penalty:
            state = orthants.reoriented(self.penalty, state)

        direction = -state.free(times(model.inverse, state.free(state.here.grads)))
        size = Newton(state.length(direction), -dot(direction, state.here.grads) / 2)
        # If the model has learned nothing new, its own length would repeat the last mistake.
        is_trusted = learns | model.probing | (is_first & model.has_scale)
        guess = xp.where(is_first, _FIRST, xp.where(accepted, _GROW, _retreat(line)) * last)
        is_quadratic = abs(line.rise - line.trapezoid) < -QUADRATIC * line.slope
        longest = xp.where(is_quadratic, xp.maximum(_GROW * last, _LONGEST), _LONGEST)
        length = xp.minimum(xp.where(is_trusted, size.move, guess), longest)
        trial = state.here.params + xp.where(size.move > 0, direction / size.move * length, 0)

        status = self._status(state, size, length, is_trusted)
        agrees = abs(line.rise - model.probe_rise) <= _AGREEMENT * model.probe_rise
        status = xp.where(model.probing & ~agrees, UNCONFIRMED, status)
        status = xp.where(is_first & ~finite, Status.DIVERGED.value, status)
        model = model._replace(probing=xp.zeros_like(model.probing))
        return state._replace(trial=state.box.clip(trial), model=model, status=status), accepted

    def _status(self, state: State, size: Newton, length: Array, is_trusted: Array) -> Array:
        """By the ``size`` of the model's step, and the ``length`` of the one to be taken."""
        xp, model = namespace(length), state.model
        is_last = state.evaluations + 1 >= model.round_end
        is_short = ~(length > model.tolerance) | ~(size.move > 0)
        rounding = Rounding(self.eps, abs(state.here.value), model.energy)
        arrived = is_trusted & rounding.is_small(size, Order.DENSE)
        # The gradient's rounding can keep the step from that target, so at last a looser one does.
        arrived |= is_last & rounding.is_small(size, Order.LIMITED)
        status = xp.where(is_last, ROUND_OVER, state.status)
        status = xp.where(is_short & ~model.finishing, AT_REST, status)
        return xp.where(model.finishing & arrived, Status.CONVERGED.value, status)

    def review(self, state: State, hessian: Array) -> State:
        xp, old, sizes = namespace(hessian), state.model, state.sizes
        if self.penalty:
            hessian = hessian + arrays.diagonal_matrix(self.penalty.l2 * (state.units * sizes) ** 2)
        curvatures = abs(arrays.diagonal(hessian)) / sizes**2
        inverse, step, size = newton.measure(state, hessian, self.eps)
        rounding, at_rest = state.rounding(curvatures, self.eps), state.status == AT_REST
        is_clear = 2 * _PROBE_RISE[0] * rounding.of_value * inverse.variances.max(0) < _FARTHEST**2
        adopts, is_near = is_clear & (at_rest | (size.move < SAFE)), is_clear & (size.move <= NEAR)

        held = state.held
        newtons = state.here.params + sizes * step / xp.maximum(size.move / _LONGEST, 1)
        if not (state.box.absent or self.penalty):
            no_limit = xp.full_like(size.move, xp.inf)
            point, bounded = trust_region.step_from(state, hessian, no_limit, self.eps)
            differs = is_clear & bounded.is_settled & (bounded.tries > 1)
            differs &= abs(bounded.step).max(0) < SAFE
            chosen = bounded.pinned, bounded.inverse, point
            held, inverse, newtons = arrays.select(differs, chosen, (held, inverse, newtons))
            adopts, is_near = adopts | differs, is_near & ~differs

        # A parameter that a bound holds keeps its own curvature, for when it is let go.
        root, own = inverse.root * sizes, xp.where(held & (curvatures > 0), 1 / curvatures, 0)
        measured = arrays.product(arrays.transposed(root), root) + arrays.diagonal_matrix(own)
        probe, probe_rise = _probe(state, hessian, inverse, rounding)
        trial = xp.where(is_near, probe, xp.where(adopts, state.box.clip(newtons), state.trial))
        tau, start = relative_tolerance(self.eps), state.evaluations
        model = Model(
            inverse=xp.where(adopts, measured, old.inverse),
            has_scale=old.has_scale | adopts,
            tolerance=xp.where(at_rest, tau, old.tolerance),
            round_end=xp.where(is_near, start + 1 + _FINISHING_STEPS, start + self.round_length),
            finishing=is_near,
            move=size.move,
            energy=rounding.energy,
            probing=is_near,
            probe_rise=probe_rise,
        )
        gives_up = at_rest & ~is_clear & (old.tolerance <= tau)
        if not self.is_augmented:  # whose Hessian jumps as constraints come into play
            gives_up |= (old.move < 2 * size.move) & (size.move < _SHORT)  # on a tail, or in noise
        gives_up |= state.products > _MOST_HESSIANS * len(sizes)
        status = xp.where(gives_up, UNCONFIRMED, xp.full_like(state.status, RUNNING))
        return state._replace(trial=trial, model=model, status=status)


def _decreases(line: Line, is_finishing: Array) -> Array:
    """By Armijo's test; or by Wolfe's on the slopes, where the values cannot tell."""
    is_unseen = is_finishing | (line.rise <= line.noise)
    by_slopes = is_unseen & (abs(line.slope + line.curvature) < -_WOLFE * line.slope)
    return (line.slope < 0) & ((line.rise <= ARMIJO * line.slope) | by_slopes)


def _retreat(line: Line) -> Array:
    """The minimum of the parabola through a step that was too long, as a share of that."""
    xp, share = namespace(line.slope), line.slope / (line.slope - line.rise) / 2
    return xp.fmin(xp.fmax(share, SHRINK[0]), SHRINK[1])


def _updated(model: Model, step: Array, change: Array, learns: Array) -> Model:
    """BFGS's formula. The first pair also sets the model's scale, and later ones may raise it."""
    xp, size = namespace(step), abs(change).max(0)  # whose square may be out of range
    image, curvature = times(model.inverse, change / size), dot(step, change)
    fit = curvature / size / dot(change, image)
    learns = learns & (fit > 0) & (fit < xp.inf)
    scale = xp.where(learns, xp.where(model.has_scale, xp.clip(fit, 1, _MOST_RESCALE), fit), 1)
    half = xp.where(learns, ((1 + scale / fit) / 2 * step - scale * size * image) / curvature, 0)
    inverse = scale * model.inverse + (outer(half, step) + outer(step, half))
    return model._replace(inverse=inverse, has_scale=model.has_scale | learns)


def _probe(
    state: State, hessian: Array, inverse: newton.Inverse, rounding: Rounding
) -> tuple[Array, Array]:
    """A point uphill along the least determined parameter, and the rise that is predicted there."""
    xp, here, sizes = namespace(hessian), state.here, state.sizes
    variance, grads = inverse.variances.max(0), sizes * here.grads
    weakest = (inverse.variances == variance).astype(sizes.dtype)
    line = inverse.times(weakest)
    rise = xp.clip(_PROBE**2 / variance / 2, *(count * rounding.of_value for count in _PROBE_RISE))
    line = xp.where(variance > 0, line / xp.sqrt(dot(weakest, line)) * xp.sqrt(2 * rise), 0)
    probe = state.box.clip(here.params + sizes * xp.where(dot(line, grads) < 0, -line, line))
    step = (probe - here.params) / sizes
    return probe, dot(step, grads + times(hessian, step) / 2)
