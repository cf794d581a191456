"""The check of an answer. ``docs/check.md`` says the same in words."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_adgd._numerics import trees
from optax_adgd._numerics.reductions import largest, largest_of_each, products, sums
from optax_adgd._numerics.scalars import first_match, representable, together
from optax_adgd._numerics.trees import Tree
from optax_adgd._problem.status import RUNNING, Cause, Status
from optax_adgd._second_order import coarse, line
from optax_adgd._second_order.accuracy import (
    NEAR,
    Newton,
    Order,
    has_fallen,
    relative_tolerance,
)
from optax_adgd._second_order.curvature import SLIGHT, VISIBLE, Curvature, displacement
from optax_adgd._second_order.local import Local

_MOST_STALLS = 3  # one to try Newton's step again, and one to try an empty model
_CLEAR_RISE = 1e3  # times the noise: a rise to aim for, with room under it for the line's foot
_NO_RESPONSE = 1.5  # the power of ε, of the loss, under which a response is far below rounding
_ESCAPE = 0.5  # relative, along negative curvature: the longest that any cautious step may be


class Record(NamedTuple):
    """What the earlier checks of a solve found."""

    position: Tree  # at the last one
    flat: Tree  # the last flat direction; far out on a tail, the Hessian can be all rounding
    value: jax.Array  # the least
    newton: Newton  # the least move, and the least gain
    stalls: jax.Array  # how many in a row have found no progress
    tried_negative: jax.Array  # whether the last followed negative curvature in vain
    met_tail: jax.Array  # whether any found one; farther out, only a check may end the solve
    gained_nothing: jax.Array  # whether any Newton step would have, at about the present value
    was_small: jax.Array  # the Newton step of the last

    def forgotten(self, when: jax.Array) -> "Record":
        worst = lambda least: jnp.where(when, jnp.inf, least)
        return self._replace(value=worst(self.value), newton=jax.tree.map(worst, self.newton))


def no_record(position: Tree) -> Record:
    worst, no = jnp.array(jnp.inf, trees.scalar_dtype(position)), jnp.array(False)
    least = worst, Newton(worst, worst)
    return Record(position, trees.zeros(position), *least, jnp.int32(0), no, no, no, no)


def as_blame(shares: Tree) -> Tree:
    """Only their order of magnitude is read."""
    return jax.tree.map(lambda share: share.astype(jnp.bfloat16), shares)


class Verdict(NamedTuple):
    status: jax.Array  # ``RUNNING`` if the solve is to go on
    newton: Newton
    near: jax.Array  # whether all is well, but for a short Newton step that is yet to be taken
    lower: jax.Array  # whether the loss is lower after ``escape``
    escape: Tree
    blame: Tree  # each entry's share in a failure
    cause: jax.Array  # of that failure
    record: Record
    evaluations: jax.Array


class _Findings(NamedTuple):
    """What the derivatives alone say."""

    small: jax.Array  # the Newton step is within tolerance
    adequate: jax.Array  # it would do if there is no more progress
    near: jax.Array  # it is short enough for the Hessian to hold along it
    nearer: jax.Array  # it has halved since the earlier checks
    stuck: jax.Array  # there has been no progress since the last check
    negative: jax.Array  # curvature is negative enough for the values to show it
    flat: jax.Array  # a direction has next to no curvature, or had at about this value
    unresponsive: jax.Array  # the loss responds to no parameter, and no bound holds one
    moves_alone: jax.Array  # a parameter has a gain of its own left, whatever the others' rounding


def check(
    local: Local,
    curvature: Curvature,
    record: Record,
    order: Order,
    allowed: jax.Array,
    first_value: jax.Array,
) -> Verdict:
    """Makes at most ``allowed`` evaluations."""
    rounding = curvature.rounding
    findings, newton, flat = _examine(local, curvature, record, order)

    # The rounding of a parameter may explain a failure, or make a success void.
    explains = (findings.moves_alone | ~findings.flat) & (newton.gain <= rounding.slack)
    voids = findings.flat & coarse.has_run_far(local, curvature)
    explains, voids = explains & coarse.shows(curvature), voids & coarse.shows(curvature)
    by_rounding = as_blame(coarse.shares(local, curvature))
    blame = trees.where(explains | voids, by_rounding, as_blame(local.relative(curvature.step)))

    # On an exponential tail towards 0, Newton's step always promises half of what is left.
    is_negligible = rounding.value < local.eps**2 * jnp.abs(first_value)
    vanished = is_negligible & newton.ends(rounding.value / 2)
    crawls = findings.stuck | (vanished & ~findings.nearer)
    # Where curvature is negative, is missing, or fades along the Newton step, only values can tell.
    fades = crawls & ~findings.small & (newton.move > 0)
    settled = findings.small | findings.stuck | findings.near | findings.unresponsive
    is_level = settled | (newton.gain < SLIGHT * rounding.value)
    searches = (findings.negative | findings.flat | fades) & is_level
    suspect = trees.where(
        findings.negative, curvature.negative, trees.where(findings.flat, flat, curvature.step)
    )
    depth = 2 * jnp.minimum(newton.gain, rounding.value)
    clear_rise = _CLEAR_RISE * (rounding.noise + depth)
    farthest = jnp.where(findings.flat, jnp.inf, jnp.sqrt(clear_rise / representable(newton.gain)))
    direction = _search_direction(
        local, local.project(suspect), findings.negative, farthest, curvature
    )
    budget = jnp.where(searches, allowed, 0)
    found = line.search(
        local, direction, rounding.noise, depth, findings.flat, findings.unresponsive, budget
    )

    # A slope at the foot that is within the gradient's rounding shows nothing.
    is_rounding = (found.slope > 0) & (found.slope < rounding.of_slope)
    # Terms that have grown along a tail until they cancel hide the rest of it in their rounding.
    is_hidden = searches & record.met_tail & findings.flat & curvature.cancels & ~found.lower
    found = found._replace(tail=(found.tail & ~is_rounding) | is_hidden)

    # One check follows one line, so with negative curvature a flat direction must wait.
    unfinished = searches & ((found.evaluations >= allowed) | (findings.negative & findings.flat))
    stalls = jnp.where(findings.stuck, record.stalls + 1, 0)
    no_gain_left = (newton.gain <= rounding.slack) | vanished
    # Next to a curved valley of minima, Newton's step along it is long, and gains nothing.
    gains_nothing = newton.gain <= jnp.minimum(rounding.noise, rounding.slight)
    gains_nothing |= record.gained_nothing & (record.value - local.here.value <= rounding.slight)
    in_valley = gains_nothing & findings.flat & found.met_a_wall & ~(record.met_tail | found.lower)
    is_over = findings.stuck | (crawls & (newton.move <= relative_tolerance(local.eps)))
    status = first_match(
        (found.lower & (not order.is_first), RUNNING),
        (found.lower & findings.negative, Status.SADDLE.value),
        (unfinished, RUNNING),
        (found.tail & no_gain_left & settled, Status.PLATEAU.value),
        (
            findings.unresponsive & ~found.rose & (findings.small | findings.stuck),
            Status.PLATEAU.value,
        ),
        (
            (findings.small | (is_over & findings.adequate)) & ~(found.lower | found.tail),
            Status.CONVERGED.value,
        ),
        ((stalls >= _MOST_STALLS) & in_valley, Status.CONVERGED.value),
        ((stalls >= _MOST_STALLS) & no_gain_left & findings.flat, Status.PLATEAU.value),
        (stalls >= _MOST_STALLS, Status.PRECISION_LIMIT.value),
        otherwise=jnp.full_like(allowed, RUNNING),
    )
    record = Record(
        position=local.here.params,
        flat=flat,
        value=jnp.minimum(record.value, local.here.value),
        newton=jax.tree.map(jnp.fmin, record.newton, newton),
        stalls=stalls,
        tried_negative=searches & findings.negative & ~found.lower,
        # Only the way back can show where the solve has come from.
        met_tail=record.met_tail | (found.tail & ~findings.negative),
        gained_nothing=gains_nothing,
        was_small=rounding.is_small(newton, order),
    )
    has_failed = (stalls >= _MOST_STALLS) & (status > Status.CONVERGED.value)
    is_coarse = (explains & has_failed) | (voids & (status > RUNNING))
    by_search = as_blame(local.relative(direction))
    blame = trees.where((found.lower | found.tail) & ~is_coarse, by_search, blame)
    return Verdict(
        status=jnp.where(is_coarse, Status.PRECISION_LIMIT.value, status),
        newton=newton,
        near=findings.near & ~(unfinished | found.lower | found.tail | record.met_tail),
        lower=found.lower,
        escape=trees.combine((found.multiple, direction)),
        blame=blame,
        cause=jnp.where(is_coarse, Cause.COARSE.value, jnp.int32(Cause.NONE.value)),
        record=record,
        evaluations=found.evaluations,
    )


def _examine(
    local: Local, curvature: Curvature, record: Record, order: Order
) -> tuple[_Findings, Newton, Tree]:
    """The findings, the Newton step's size, and the flat direction."""
    here, rounding = local.here, curvature.rounding
    travel = trees.subtract(here.params, record.position)
    held = trees.subtract(local.sizes, local.project(local.sizes))
    response = lambda g, size, hold: jnp.where(hold == 0, jnp.abs(g) * size, jnp.inf)
    steps = curvature.flat, record.flat, curvature.negative, travel
    move, flat_move, flat_before, negative_move, travelled, steepest = largest_of_each(
        jax.tree.map(jnp.maximum, local.relative(curvature.step), curvature.overlooked),
        *map(local.relative, steps),
        jax.tree.map(response, here.grads, local.sizes, held),
    )
    newton = Newton(move, curvature.gain)
    moves_alone = coarse.moves_alone(local, curvature)
    adequate = rounding.is_adequate(newton, order) & ~moves_alone
    fell = has_fallen(here.value, record.value, local.eps)
    nearer = newton.within(Newton(record.newton.move / 2, record.newton.gain / 4))
    nearer &= record.newton.move > 0
    # Values may be too coarse to show a long way's progress. A drift among minima is none.
    drifts = adequate | (~curvature.definite & (newton.gain <= rounding.of_value))
    stuck = ~(fell | nearer | ((travelled > local.eps**0.25) & ~drifts))
    near = curvature.definite & curvature.bounds_gain & (newton.move <= NEAR)
    near &= order in (Order.FACE, Order.DENSE)
    # One more step is worth taking if it removes most of the loss.
    takes_all = near & newton.ends(rounding.value) & ~(stuck | record.was_small)
    takes_all &= order is Order.DENSE
    is_flat = flat_move > VISIBLE
    was_flat = (flat_before > VISIBLE) & (record.value - here.value < SLIGHT * rounding.value)
    negative_shows = rounding.noise * negative_move**2 < _ESCAPE**2 / 2
    responds = steepest + largest(curvature.diagonal)
    negative = ~curvature.definite & ~record.tried_negative & negative_shows
    findings = _Findings(
        small=rounding.is_small(newton, order) & ~takes_all,
        adequate=adequate,
        near=near,
        nearer=nearer,
        stuck=stuck,
        negative=negative,
        flat=is_flat | was_flat,
        unresponsive=(responds <= local.eps**_NO_RESPONSE * rounding.value) & ~negative,
        moves_alone=moves_alone,
    )
    findings, newton, is_flat, was_flat = together(
        (findings, newton, is_flat, was_flat), move.dtype
    )
    return findings, newton, trees.where(was_flat & ~is_flat, record.flat, curvature.flat)


def _search_direction(
    local: Local, direction: Tree, negative: jax.Array, farthest: jax.Array, curvature: Curvature
) -> Tree:
    """Orients and scales ``direction``. Negative curvature is followed downhill, or off a bound.

    Any other line is followed back, to where it is nearest to the start, or for the whole distance
    from the start if the Hessian is indefinite.
    """
    whole = displacement(local, curvature.lost_influence)
    own, way = (trees.divide_each(tree, local.sizes) for tree in (direction, whole))
    uphill, onwards, square, distance = sums(
        products(trees.subtract(local.here.grads, local.inward), direction),
        products(own, way),
        products(own, own),
        jax.tree.map(lambda d, w: jnp.where(jnp.abs(d) > VISIBLE, jnp.abs(w) ** 2, 0), own, way),
    )
    per_length = jax.lax.rsqrt(representable(square))
    back = jnp.where(
        curvature.definite, onwards * per_length, jnp.sign(onwards) * jnp.sqrt(distance)
    )
    back = jnp.clip(back * per_length, -farthest, farthest)
    escape = jnp.where(uphill > 0, -_ESCAPE, _ESCAPE) * per_length
    return trees.combine((jnp.where(negative, escape, -back), direction))
