"""The constants of `method: auto`, each with its reason. None of them can make an answer wrong, only slow."""

# Scaling. POGS scales A to singular values near 1; larger ones make each projection count for more.
NORM = 3.0
EQUALITY = 10.0
FREE = 10.0
EMPTY = 1e3  # an empty column goes straight to its own minimum
CONE_EQUALITY = 30.0
CONE_FREE = 100.0

# Precision. Single precision halves a pass, and resolves residuals to about 1e-7.
FLOAT32_ENTRIES = 100_000
FLOAT32_TOLERANCE = 1e-6
NARROWING_TOLERANCE = 1e-4  # for data given in float64

# The linear system.
TYPICAL_ITERATIONS = 500
CG_PASSES = 20_000  # over a typical solve
ALWAYS_GRAM = 6_000  # a short side whose Cholesky takes about a second
LARGEST_GRAM = 25_000
LARGEST_LDL = 50_000_000  # entries of A; ordering more takes minutes
DENSE_FROM = 0.25  # share of nonzeros from which the dense kernel is the faster
DENSIFY_UP_TO = 100_000_000

# Restarts, by the fall of the fixed-point residual since the last one.
LOOK_EVERY = 3
SUFFICIENT_FALL = 0.2
NECESSARY_FALL = 0.6
LONGEST_SHARE = 0.3  # of all iterations so far
RHO_SMOOTHING = 0.5  # the geometric mean of the old rho and the movement's ratio
RHO_RANGE = 1e8  # each way from the first rho; without a solution, the movement rule runs away
REFACTOR_FROM = 4.0  # with a P, a new rho costs a factorization
GAIN = 2.0
INEXACT_GAIN = 1.8  # a full reflection does not damp the errors of conjugate gradients

# With curvature, plain relaxed steps converge linearly and the anchor only drags: up to 2 times on the smooth classes.
RELAXED_GAIN = 1.6
QUICK_FALL = 0.9  # of the residual in a step; any slower, and the anchor comes back
QUICK_ANCHORED_FALL = 0.85  # any faster, and it goes again
GRACE = 10  # steps before the first such choice

# Reweighting, which about halves the iterations of the nine classes and of dose plans. Wider ranges win a little at
# first, and then cycle.
PENALTY_RANGE = 10.0  # each way from rho
CONTRAST = 2.0  # a coordinate with the median room would get this multiple of the range
SHORTEST_WEIGHTING = 8  # iterations
REWEIGH_AFTER = 0.5  # iterations between renewals, as a share of those that one renewal costs
REWEIGH_GROWTH = 0.3  # and as a share of all so far
HEAVY_ROWS, HEAVY_SHARE = 2, 0.2  # rows that get weights of their own: for each column, or of all rows if that is more

# Newton steps begin once splitting has used this share of their estimated time. Graph problems are mostly well
# scaled, so splitting gets longer there.
NEWTON_AFTER = 1.5
CONE_NEWTON_AFTER = 0.6
FORECAST_AFTER = 0.15  # from this share on, they also begin if splitting is forecast to take longer
FORECAST_SHORTFALL = 2.5  # how much too hopeful forecasts are, where splitting crawls
FEWEST_BEFORE_NEWTON = 50  # iterations
NEWTON_STEPS = 20  # typical
LONGEST_NEWTON = 3600.0  # seconds

# The working set, for many more piecewise-linear rows than columns. Sizes are in rows per column.
SCREEN_FROM = 70
SCREEN_ENTRIES = 4_000_000
SAMPLE_ROWS = 12
WORKING_ROWS = 8
WORKING_SHARE = 0.04

# The descent of `tall/`. It beat splitting on plans, quantile regressions and SVMs from 20 rows for each column on.
TALL_FROM = 20
TALL_ENTRIES = 1_000_000
TALL_FILL, TALL_COLUMNS = 5, 3_000  # its Hessian is dense: A must have this many times the entries, and few columns
MOST_DESCENT, DESCENT_PATIENCE = 300, 35  # steps in all, and at one width; then splitting takes over
FIRST_BAND, HESSIAN_ROWS = 4, 12  # rows for each column
BAND_GAP, STRAY_GAP = 0.75, 0.25  # shares of the tolerance
NARROW_AFTER = 3.0  # the band narrows once a step gains less than this many times the band's gap
NARROW_TO, NARROWEST = 0.85, 0.4  # of the width that would just do; of the width before
FAINT = 0.03  # of the band's curvature; a row with less is left out of the Hessian
DAMPING = 2e-3  # of the Hessian's mean diagonal
DAMP_DOWN, DAMP_BELOW = 0.3, 0.7  # the factor after a whole step; the length under which it rises
OVERSHOOT = 0.5  # the slope at the end of a whole step, as a share of that at its start
NEAR_ROWS, NEAR_SHARE = 40, 0.15  # rows that a step reads: for each column, or of all rows if that is more
NEAR_BANDS = 2  # and all within this many of the band's half widths
NEAR_GROWTH, NEAR_STEPS = 1.1, 12  # each time that they are chosen anew, which is at least this often
