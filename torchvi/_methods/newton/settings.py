"""The constants of Newton's methods: one record for each algorithm, with the reasons."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StartSettings:
    """The first interior iterate."""

    # A decision starts this share of its member's size off its bounds...
    margin: float = 0.1
    # ...times the first of these at which the map is defined.
    margin_shares: tuple[float, ...] = (1.0, 1e-2, 1e-4, 1e-8)
    # A point within the sets' rows is the mean of so many alternating projections.
    projections: int = 3
    # The first move solves the linear model with a unit barrier, and this shift for free unknowns.
    shift: float = 1e-8
    # It is cut to the first of these shares at which the model holds...
    move_shares: tuple[float, ...] = (1.0, 1e-1, 1e-2, 1e-4, 1e-6)
    # ...which it does if it misses the map's change by at most this share.
    linear_miss: float = 0.1
    # A bound or a force beyond this multiple of the usual ones stands for infinity.
    outlier: float = 1e3
    # A constraint with this multiple of the usual slack keeps it, and its multiplier starts small.
    slack: float = 10.0
    # A retreat goes this many times as far inside as the median unknown is.
    retreat: float = 10.0
    # On the path, a scenario's cost is off by μ for each of its bounds. A risk weight's barrier is
    # this multiple of that. With much less, the weights follow an order that is not yet known; with
    # much more, they move only when the rest has settled.
    risk_softness: float = 0.3


@dataclass(frozen=True)
class InteriorSettings:
    """One step of Mehrotra's predictor and corrector."""

    # A step stops this share of the way to the nearest bound.
    to_boundary: float = 0.995
    # A shift keeps the matrix regular where rows repeat or solutions are many, and its factors
    # accurate. It may leave this share of the residual, and lies between these shares of a pivot.
    shift_share: float = 1e-2
    shift_range: tuple[float, float] = (1e-15, 1e-7)
    # The share of its residual that a solve may leave, the same for the predictor, and the share
    # at which GMRES has failed.
    accuracy: float = 1e-4
    rough_accuracy: float = 1e-2
    inexact: float = 1e-3
    # A direction that the bounds cut to less than this share gets up to so many corrections.
    well_centred: float = 0.9
    corrections: int = 3
    # Each aims at this multiple of the length, plus this; and is kept if it gains this factor.
    bolder_by_factor: float = 1.5
    bolder_by_length: float = 0.2
    least_gain: float = 1.02
    # It pulls back the products that are off their mean by more than this factor.
    product_spread: float = 10.0
    # The line search takes a step that lowers the residual by this share of its length...
    sufficient_decrease: float = 0.1
    # ...or whose linear model misses by less than this share of the residual, or of the step.
    model_miss: float = 0.5
    # A miss of so many roundings of the terms is none.
    roundings: float = 100.0
    # It cuts at most so often, each time to a share between these.
    cuts: int = 40
    cut_range: tuple[float, float] = (0.1, 0.5)
    # A step that it cuts to less than this share calls for damping, by this share of what would
    # have made the step a full one. A full step divides the damping by this.
    damped_below: float = 0.03
    damping_share: float = 0.3
    damping_decay: float = 5.0


@dataclass(frozen=True)
class ActiveSetSettings:
    """Newton's method on the active set."""

    # At a multiple root, as of (x − 1)⁴, a step gains only a constant factor, so many are allowed
    # while they converge linearly. At a simple root, few are.
    most_steps: int = 120
    most_steps_if_simple: int = 12
    # The steps converge linearly while each is between these shares of the one before.
    linear_rate: tuple[float, float] = (0.3, 0.95)
    # A step of fewer roundings than these shows no rate.
    least_length: float = 1e3
    # It gives up after so many steps that do not halve the residual.
    patience: int = 3
    # On an affine map a right guess needs one step, and interior steps are the surer way to one.
    patience_with_guess: int = 2
    # The shift starts at √eps. It falls by this factor, down to this, after a step that gains less.
    shift_decay: float = 1e-3
    least_shift: float = 1e-14
    # A step that cancels all but this share of an unknown's distance to a bound, or to 0, ends
    # there.
    cancelled: float = 1e-7
    # A member that is this share of its start, or of 1, may be on its way to a solution at zero.
    vanished: float = 1e-5
    # It stops at so many roundings. That is well under what the certificate accepts, since what
    # is left goes into the error, times the condition number. Among many rows, some show a few.
    roundings: float = 1 / 8
    roundings_if_large: float = 4
    large: int = 2000
    # For the mean of a sample, eps to this power will do.
    rough: float = 0.6


@dataclass(frozen=True)
class PivotingSettings:
    """Block principal pivoting."""

    most_pivots: int = 40
    # After so many pivots that leave no fewer faults, one fault is mended at a time.
    patience: int = 3
    # A fault of so many roundings of the largest unknown is none.
    roundings: float = 8.0
    # The shift that lets rows repeat, for factors with pivoting and without.
    shift: float = 1e-13
    shift_without_pivots: float = 1e-10
    # The accuracy of a step's solves, and of those that only probe the matrix.
    accuracy: float = 1e-7
    rough: float = 1e-4


@dataclass(frozen=True)
class FollowingSettings:
    """Newton's method along the path from a start."""

    most_steps: int = 40
    # The proximal term with which the active set is guessed, in equilibrated units.
    pull: float = 1.0
    # A step keeps to the path up to this contraction, and up to the second its matrix is kept.
    on_path: float = 0.5
    chord: float = 0.05
    # A matrix stands for that of the solution if it is from within this share of a member's size,
    # and no step with it has had more than this contraction.
    near: float = 3e-2
    outdated: float = 3e-3
    # The next share aims at this contraction, and is between these multiples of the last.
    aim: float = 0.3
    share_factors: tuple[float, float] = (0.1, 4.0)
    # A path that allows no more than this share of a step has met a singular point.
    least_share: float = 0.01
    # It ends once so many roundings are left. A step under eps to this power may be only noise.
    roundings: float = 8.0
    noise: float = 0.7
    # A member near zero has this share of the largest member's size.
    floor: float = 1e-4
    # Through data in between, the shortest stage is this share of the way.
    least_stage: float = 1 / 32
    # A solution is far from its start beyond this share of a member's size. The map is then looked
    # at in so many points between them.
    far: float = 1e-3
    points_between: int = 17


@dataclass(frozen=True)
class PlaySettings:
    """Implicit gradient play. The shift σ and the penalty ρ are in equilibrated units."""

    most_steps: int = 150
    # A step takes at most so many pivots, as it need not be exact.
    pivots: int = 6
    # σ starts at this. It moves by this factor, up to at least this, at most so often in a step.
    first_shift: float = 0.1
    shift_factor: float = 4.0
    least_raised_shift: float = 1e-3
    tries: int = 16
    # The least curvature is sought with so many solves, and σ stays this multiple above it. A value
    # of the inverse is negative from this share of its largest.
    products: int = 12
    margin: float = 1.5
    negative: float = 1e-6
    # A step is taken if its work is between these shares of what its slope promises. Beyond the
    # second, the trapezoid rule cannot be trusted.
    sufficient: float = 0.01
    most_work: float = 3.0
    # It is at most this multiple of the longest so far.
    most_growth: float = 4.0
    # From this share on, σ falls. Newton's step on a quadratic has a half.
    good: float = 0.3
    # x has settled once its residual is this share of what it was when λ̄ was renewed.
    settled: float = 0.3
    # The first ρ. That of an equality is larger, or the players would rather break it than move.
    first_penalty: float = 1.0
    of_equalities: float = 100.0
    # From a solution, it is large enough to keep the players on their sides of each constraint.
    from_solution: float = 1e3
    # It grows by this factor, up to this, unless the violation has fallen to this share.
    penalty_growth: float = 5.0
    most_penalty: float = 1e6
    progress: float = 0.25
    # A violation under this share of the last step calls for no larger ρ.
    negligible: float = 3e-3
    # Newton's method is tried at a step of this share of a member's size, and then at steps that
    # are shorter by this factor.
    ripe: float = 2e-2
    riper: float = 10.0
    # A best response gets so many steps, if the players' Jacobians take at most so many numbers.
    steps_alone: int = 20
    numbers_alone: int = 2**19


@dataclass(frozen=True)
class LeastSquaresSettings:
    """Levenberg and Marquardt's method."""

    first_damping: float = 1e-2
    # The damping grows by this factor after a failure, and falls by it after a success.
    damping_factor: float = 8.0
    tries: int = 12
    # It needs a dense matrix, and so takes at most this many unknowns.
    most_unknowns: int = 600


@dataclass(frozen=True)
class PhaseSettings:
    """When a phase asks for a polish, and when it ends."""

    # The relative error of an iterate at which to polish first, in float64 and in float32...
    ripe: float = 1e-8
    ripe_in_float32: float = 1e-4
    # ...and the factor by which μ must fall before the next of at most so many tries.
    riper: float = 100.0
    most_tries: int = 12
    # A polish costs as much for one run as for all, so a ripe run waits so many steps for the
    # others.
    most_waited: int = 8
    # A phase ends after so many steps, or after so many that halve nothing.
    most_steps: int = 200
    patience: int = 25
    # After two steps that the bounds cut to this length, go further inside, at most so many times.
    short: float = 0.1
    most_retreats: int = 5
    # A start counts as warm if Newton's step moves no member by more than this share of its size.
    warm: float = 0.1


@dataclass(frozen=True)
class RespondingSettings:
    """Best-response dynamics."""

    # From one start, and from all.
    most_rounds: int = 24
    most_rounds_in_all: int = 60
    # The share of the gainers that moves is halved unless their number falls to this share.
    fewer: float = 0.75
    # Two stationary points are the same within eps to this power, in sizes of a member. Two points
    # of the dynamics are so within this share of the last step.
    same: float = 0.4
    returned: float = 0.01


@dataclass(frozen=True)
class StrategySettings:
    """The order of the phases."""

    # Other starts lie at these multiples of a member's size. A large game gets only the first.
    scatter: tuple[float, ...] = (1.0, 10.0, 0.1, 1.0, 100.0, 0.01)
    # Under this error a solution has been found, even if rounding keeps it from passing.
    pinned: float = 0.1
    # A solution that so often proves no better conditioned will not be so after more steps.
    futile: int = 2
    # A decision that has outgrown its start, or 1, by this factor is running away.
    runaway: float = 1e8
    # It shows that there is no solution if it breaks no constraint, and the costs fall, by this
    # share of their terms.
    ray: float = 1e-6


@dataclass(frozen=True)
class DeflationSettings:
    # It ends after so many rounds of so many steps, or after one that finds nothing new.
    rounds: int = 8
    steps: int = 40
    # A step is regularized by this, and moves the decisions by at most this share of their sizes.
    damping: float = 1e-10
    longest: float = 1.0
    # A root is polished from this relative residual, and is new at this distance from the others.
    near: float = 1e-6
    distinct: float = 1e-4


START = StartSettings()
INTERIOR = InteriorSettings()
ACTIVE_SET = ActiveSetSettings()
PIVOTING = PivotingSettings()
FOLLOWING = FollowingSettings()
PLAY = PlaySettings()
LEAST_SQUARES = LeastSquaresSettings()
DEFLATION = DeflationSettings()
PHASE = PhaseSettings()
RESPONDING = RespondingSettings()
STRATEGY = StrategySettings()
