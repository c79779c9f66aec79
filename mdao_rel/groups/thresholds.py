"""Every number by which the loop decides, with its reason.

Distances in u and errors in an index are in standard deviations. A design moves in `scales`, and
the scaled objective changes by about one when a design variable changes by its whole size.
"""

# When a design is good enough.
# An index that is this far short changes a probability near 1e-3 by 0.03%.
INDEX_TOLERANCE = 1e-4
# A population or a simplex cannot place a design more exactly in a fair number of runs.
INDEX_TOLERANCE_WITHOUT_GRADIENTS = 1e-3
# Constraints are scaled by their gradients, so this share of the above is a distance in scales.
CONSTRAINT_SHARE = 0.1
# An index is never asked to be more exact than this many times its noise.
NOISE_WIDTH = 3.0
# A requirement with less slack in beta than this holds the design.
ACTIVE_SLACK = 0.01
# A gain of the scaled objective that is not worth another cycle, with and without gradients.
NO_GAIN, NO_GAIN_WITHOUT_GRADIENTS = 1e-6, 1e-4
# The same where risk is allocated, for each unit of relative error in the sampled probability.
NO_GAIN_PER_ERROR = 1e-3
# On a sharply curved objective a step wins far less than its slope promises, which a stall shows.
STALLED_GAIN, STALLED_NOISE_WIDTH = 1e-3, 10.0
# Only a kink or a jump lets a driver converge with this much left to gain.
LOST_GAIN = 0.05
# Winning this share of a promise so small is a stall too, since the rest is not worth its cycles.
CREEP, CREEPING_GAIN = 0.2, 1e-4
# What the sensitivity of alpha must promise to be worth a differenced Hessian in every iteration.
ALPHA_GAIN = 1e-4
# Beyond this gain a population is searched again nearby, in a box of at most this size, so often.
POPULATION_GAIN, POPULATION_BOX, MOST_NARROWINGS = 2e-3, 0.1, 3
# Each member of a structure may lie on a plateau of its own, but each costs a whole search.
MOST_PLATEAUS = 3
# A confirmed index that differs by more from a priced event's shows what its searches have missed.
RISK_TOLERANCE = 1e-3
# A quantile whose value is passed at an index that is lower by more than this is not the extreme.
QUANTILE_SLACK = 0.01

# How closely a driver is asked to solve a cycle.
# Below this, SLSQP's line search meets the noise of the searches.
FINEST_PRECISION = 1e-7
# The first cycle is the cheapest place to travel down a flat valley, and to learn its curvature.
FIRST_PRECISION = 1e-6
# The frozen constraints are off by about the square of what the points have yet to move.
PRECISION_PER_MOVEMENT, ROUGHEST_PRECISION = 1e-4, 1e-4
# The share of the noise in beta below which a change of the objective means nothing.
NOISE_SHARE = 0.3

# When to fall back, and when to give up.
# Converging cycles at least halve the movement of the points. One that keeps this share of it,
# and is above this distance, is an oscillation, as on a strongly concave limit state.
OSCILLATION_RATIO, OSCILLATION_FLOOR = 0.7, 0.05
# One may be chance, and the cycle after another shows whether the place that was left is a design
# point too. In a hierarchy, points also move for some cycles because the targets do.
MOST_OSCILLATIONS, MOST_ELEMENT_OSCILLATIONS = 3, 8
# Where a mode has several design points, each of these may only have come upon another.
EXCHANGE_OSCILLATIONS = 8
# A lone design point that still moves this far between its earlier places will not come to rest.
CONCAVE_MOVEMENT = 0.5
# Frozen moments that work need two to six cycles, so by now it is cheaper to compute them.
MOST_FROZEN_CYCLES = 10
MOST_CYCLES = 30
# A driver without gradients repeats itself, so it gets one stall and few cycles.
MOST_STALLS, MOST_CYCLES_WITHOUT_GRADIENTS = 3, 5
# A driver that has not converged this many times in a row will only waste more runs.
MOST_SETBACKS = 6
# Where no slope leads to a safe design, one is sought at these multiples of the last.
RESTART_FACTORS = 2.0, 0.5, 4.0, 0.25
# A cycle that gains less than this share of what the slopes promised has met a kink.
KEPT_PROMISE = 0.02
# Each failed run halves the move limit, which is then a four-thousandth of the first step.
MOST_FAILED_RUNS, MOVE_LIMIT_CUT, MOVE_LIMIT_GROWTH = 12, 0.5, 1.5
# A sampled system probability is smoother than its stated error, so only slow progress blames it.
SLOW_CYCLES = 5
# Its index counts as noisy within this distance of its target and above this error. The samples
# are common to all designs, so only this share of the error varies, up to a limit.
NEAR_TARGET, ROUGH_INDEX, VARYING_SHARE, MOST_SAMPLING_NOISE = 0.5, 2e-3, 0.1, 5e-4

# Where the model is run.
# While the points move more than this, and at least halve their movement, the driver's own
# gradients improve them as fast as a search would. Below it, a design is near enough to restore.
FAR_MOVEMENT, FAST_RATIO = 0.1, 0.5
# While the points still move, runs are shared within this share of that, up to this distance.
SHARING_PER_MOVEMENT, WIDEST_SHARING = 0.1, 0.5
# Searches need only be this much more exact than the points will move, but at least this exact.
SEARCH_PER_MOVEMENT, ROUGHEST_SEARCH = 0.03, 0.1
# A mode whose index exceeds its fixed target by more than this needs no run of its own.
SPARE_INDEX = 1.5
# So few of these are searched for however far off they are, since sharing runs would save little.
MOST_IDLE_SEARCHES = 5
# An index is good to the square of its point's distance: this gives 1e-5, and confirmation 1e-4.
FINEST_RADIUS, CONFIRMATION_RADIUS = 3e-3, 0.01
# The radius of the leading mode of a system, against which the movement of the others is weighed.
LEADING_RADIUS = 0.02
# Design points whose alphas differ by less are one, and by more than the second, another region.
DISTINCT_ANGLE, JUMP_ANGLE = 0.1, 0.6
# Once the points have failed to settle, even a turn this small may lead to another face of a
# maximum. A smaller one changes no index by more than its tolerance.
SMALL_JUMP_ANGLE = 0.008
# An earlier point with less than this to spare holds the design.
HOLDING_SPARE = 0.05
# Each further point costs a run in every iteration, and a row of the driver's even if it is spare.
MOST_FURTHER_POINTS = 30
# A mode this far beyond its system's index has a thousandth of the probability or less.
RARE_IN_A_SYSTEM = 2.0
# With fewer runs in an iteration, the driver's own are as cheap as those between cycles.
LEAST_RUNS_TO_SAVE = 3
# The margin at the means is a guide if its gradient has this cosine, and is within this factor.
LEAST_LIKENESS, MOST_GAIN = 0.7, 10.0
# It is given up when its error in an index keeps this share, above this size, or after so long.
MISFIT_RATIO, MISFIT_FLOOR, MOST_CORRECTED_CYCLES = 0.7, 0.01, 8
# An index this far short of its target, after a safe start, may have leapt a resonance.
FAR_SHORT = 1.0
# No target is beyond this, so a mode farther out holds no design and the model is not run there.
FARTHEST_INDEX = 10.0
# The sensitivity of alpha costs a gradient for each mode, so it is left out beyond this many.
MOST_ALPHA_MODES = 20
# More free targets than this stall a driver, and the modes then give their indices directly.
MOST_FREE_TARGETS = 20
# Two modes make a kink if the angle between their alphas is less than this share of that between
# their gradients, a correlation of 0.94 for separate members. Closer than the second, they are one.
KINK_RATIO, SAME_MODE = 0.25, 3e-3
# The joint index of modes that fail together is met to this, by offsets of at most one, so often.
JOINT_TOLERANCE, MOST_JOINT_ROUNDS = 2e-3, 8
