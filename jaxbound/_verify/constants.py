"""Every constant on which a verdict depends. Powers are those of the precision's eps."""

from math import log

# The criterion.
# A method aims at the tolerance with its own Hessian, and the measured one differs a little.
TOLERANCE_SLACK = 4
# Beside a large constant in the objective, x must still be this near the tolerance.
STEP_SLACK = 4
# Where no step gains, a predicted decrease of this many rounding errors of x is put down to them.
ROUNDING_SLACK = 10
# Newton steps in a row that may gain nothing before the point counts as final.
PATIENCE = 2
# A fit is spoilt by an error of this share of its cost: half a standard error, at 250 points.
SIGNIFICANT_SHARE = 1e-3
# Terms cancel harmfully if their rounding leaves their sum with a greater relative error.
CANCELLATION_ERROR = 1e-5
# The effects of two variables on a fit are opposed if the cosine between them is below minus this.
OPPOSED_COSINE = 0.999
# A number may still be tending to zero while it changes by this much of itself.
UNSETTLED_POWER = 1 / 4

# Probes.
# The first is this long beside the variables, which balances truncation against rounding.
PROBE_POWER = 1 / 3
# Beside the variables, a probe this short is too short for anything but noise to show.
NOISE_POWER = 3 / 4
# A probe aims to raise the value by this many rounding errors of x.
ROUNDING_RISE = 128
# One that tests an exact Hessian aims for eps to minus this power of them.
TEST_POWER = 7 / 6
# A probe that strays from curved rows is brought back to them at most this often.
MOST_RETURNS = 10
# A rise within this factor of the aim, either way, is taken as it is.
RISE_RANGE = 8
# The objective is quadratic along a probe if the trapezium rule is right to this share of s·y.
# For a cubic the share is 1/6, and for a quartic 1/4.
QUADRATIC_ERROR = 0.03
# Beyond this share, its gradient is too far from linear to make other probes conjugate to it.
LINEAR_ERROR = 0.12
# Two faint probes whose curvatures differ by less than this share have measured it.
AGREEMENT = 0.25
# A rise like a lower power of the length than this marks a kink.
KINK_ORDER = 1.25
# A probe is aimed again if earlier directions explain this share of its curvature, so many times.
EXPLAINED_SHARE, MOST_CORRECTIONS = 0.9, 4
# Between these multiples of the variables' size, probes grow slowly lest they step over a well.
NEAR, FAR, SLOW_GROWTH = 1 / 16, 64, 4
# So a variable is tried at zero, where a rate comes to life. A probe with this cosine to x scales
# several together. It begins to grow slowly here instead, and passes their singular origin by.
RADIAL_COSINE, NEAR_RADIAL = 0.99, 1 / 12
# Elsewhere their length changes by up to this factor.
FAST_GROWTH = 1000
# A direction is flat if nothing responds within this multiple of the variables' size.
FARTHEST = 1e18
# Enough on each side to cross the range of float32, and then to bisect to an edge.
MOST_PROBES = 32
# Between limits that do not resist, the search for negative curvature starts from the centre and
# this many edges. Each start takes up to so many steps, and ends with one shorter than this angle.
CORNER_EDGES, CORNER_STEPS, CORNER_SETTLED = 10, 12, 0.01
# With values alone, a rise like a higher power of the length than this marks the edge of a plateau.
EDGE_ORDER = 10
# A probe of several samples is taken again this often, since a failure may be that of one point.
MOST_RETRIES = 2
# A column of the Jacobian within this many eps of the others' span may be all rounding.
LEAST_SINE = 30
# Beyond this many it is clearly independent of them.
CLEAR_SINE = 240

# The size up to which the Hessian is measured whole, for a method that has no matrix of its own.
LARGEST_DENSE = 100
# Beyond it, rounds of random probes find the variables' scales.
PROBES_IN_ROUND, MOST_ROUNDS = 4, 4
# Their curvatures scatter by a factor of two, and the worst of a million by thirty. So scales are
# corrected only beyond these errors in the curvature: the typical one, and any single one.
UNEVEN, OUTLYING = log(3), log(100)
# After a correction so large, the probes themselves were out of proportion.
MISLEADING = log(1000)
# A variable has outgrown its size if its probes or its step would be eps to minus this times that.
OUTGROWN_POWER = 1 / 4
# Conjugate gradients reduce their residual this far, within an allowance of steps that can double.
RESIDUAL_REDUCTION, FIRST_ALLOWANCE, LAST_ALLOWANCE = 0.03, 20, 1000

# A solve has run away once x is this many times the size of its start, or of 1.
RUNAWAY = {"float32": 1e20, "float64": 1e50}
