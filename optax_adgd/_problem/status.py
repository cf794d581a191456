"""Why a solve ended, or that it has not."""

import enum


class Status(enum.IntEnum):
    """Why a solve ended. ``Solution.status`` holds these values."""

    CONVERGED = 0  #: The check confirms a minimum, or a given tolerance is met.
    MAX_STEPS = 1  #: Out of steps.
    PRECISION_LIMIT = 2  #: Steps no longer help, short of the accuracy asked for.
    DIVERGED = 3  #: The start or the iterates are not finite.
    SADDLE = 4  #: The loss curves downwards, and the method cannot follow.
    PLATEAU = 5  #: The loss barely responds to some parameters.
    INFEASIBLE = 6  #: No point was found that meets the constraints.


class Cause(enum.IntEnum):
    """What is known of a failure, beyond its status."""

    NONE = 0
    COARSE = 1  # the rounding of some parameters shows in the loss
    NOT_FINITE = 2  # no step could be taken, for trials that were not finite


RUNNING = -1
# A round is over: the steps have become small or have stopped helping, or its budget is used up.
AT_REST, ROUND_OVER = -2, -3
UNCONFIRMED = -4  # the quick stage has left the problem to the careful one
