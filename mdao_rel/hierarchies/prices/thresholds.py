"""Every number by which the coordinator decides, with its reason.

Steps are in scaled variables, in which one is about a factor of e. The `worth` of a design is the
sum of the sizes of its objective's slopes: what a step of one in every variable could change.
"""

# When a design is good enough.
# What a requirement may lack at confirmed design points, which shared runs place less exactly.
CONFIRMED_SLACK = 5e-4
# The share of the worth that is not worth another cycle, by the curvature that has been learnt.
NO_GAIN = 1e-6
# The same by a curvature that owes nothing to learning, so that a wrong one cannot end the search.
NO_PLAIN_GAIN = 1e-5
# Within this many times both, only so many more cycles are worth their runs.
NEARLY, MOST_NEAR_MISSES = 30.0, 2
# A sharp ridge keeps the second from being met. This much is put up with after so many cycles,
# halfway through which the learnt curvature is forgotten.
STALLED_GAIN, MOST_QUIET_CYCLES = 1e-3, 8
# A step that cannot mend this share of the violations shows the targets to be out of reach.
LEAST_PROGRESS = 1e-3
# An index that ends short by less may only be lost in the noise of a system's integral.
NEAR_MISS = 5e-3
MOST_CYCLES, MOST_CONFIRMATIONS = 120, 12

# Steps.
# The first is a factor of two, and none is more than a factor of twenty.
FIRST_LIMIT, WIDEST_LIMIT, LEAST_LIMIT = 0.7, 3.0, 1e-7
# A step is taken if it wins the first share of its promise, and the limit doubles at the second.
TAKEN_SHARE, GOOD_SHARE = 0.02, 0.5
# Nothing is learnt from a step that has lost this many times its promise.
WILD_SHARE = -100.0
# A variable that has grown by a factor of 1e15 has no bound to stop at.
RUNAWAY = 35.0
# After a step that is refused, the next is at most this share of it.
CUT = 0.4
# A mode's target may move this many deviations for each unit of the move limit.
LEVELS_PER_STEP = 3.0
# No row is paid more than this many worths for a unit step, so a cycle always has an answer.
PRICE_CAP = 1e3
# A violation counts this many times its price, and at least this share of its variables' forces.
PENALTY, LEAST_PENALTY = 1.5, 0.3
# Prices that change by this share of all forces have the curvature made again.
REPRICED = 0.3

# Curvature is learnt from this many steps, unless they lie farther off than this.
MOST_PAIRS, FARTHEST_PAIR = 12, 1.5
# The planes of this many earlier designs, within this many move limits, show where a kink lies.
MOST_CUTS, CUT_REACH = 8, 3.0
# Such a plane counts if its slope differs by the first share. It is held off by the second share of
# what that difference makes of its distance, so that no far one can feign an optimum.
KINK, LOCALITY = 0.02, 0.05

# The elements' own drivers.
# A proposal must promise this share of its element's forces.
LEAST_PROPOSAL = 1e-3
# So many combinations of proposals are priced, and so many may be tried in vain.
MOST_COMBINATIONS, MOST_FRUITLESS = 120, 4
# The market foresees an answer of the other variables up to this long.
TRUSTED_REACH = 0.2
