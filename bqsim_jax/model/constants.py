"""The constants that change a posterior, but for the defaults of `Model` and of the priors, and for those that say what
counts as a stray cell or a point mass (`data.outliers`, `data.ties`).

Constants elsewhere change how soon an answer comes, or when a warning is given. The one link between the two kinds is
the default model's pilot: its residuals come from the Laplace approximation, and so depend a little on its stopping.
"""

# --- Priors ---
# Prior sd of a constant added to the link under the default model, in sds of the response.
LEVEL_SD = 2.0
# A loss whose weights carry the learning rate has sigma held here. The value matters only as the unit of the prior on
# beta: it is small enough that this prior does not push the link towards roughness as p grows.
FIXED_SIGMA = 0.01
# The paper's addition to the diagonal wherever the density of eta itself is needed. C_n alone is singular.
NUGGET = 1e-5

# --- The link's basis ---
# The mean, over draws, of the bound on the kernel's error. The error itself is about a hundredth of the bound.
KERNEL_TOLERANCE = 1e-3
# However precise the data, what the basis omits must stay below this many posterior sds.
OMITTED_SDS = 0.3
# A rough link's series is cut where the variance omitted is this share of a fitted value's posterior variance.
ROUGH_OMITTED = 0.5
# The share of rows times draws that may fall outside the basis' interval by accident.
OUTSIDE_TOLERANCE = 1e-4
# Where the norm is summed over a grid: the share of the draws that may lie at its last node, and their least sd in
# nodes. For a normal density of that sd, the midpoint rule errs by under 2 exp(-2 pi^2 sd^2), which is 0.2%.
TOP_NODE_SHARE, LEAST_NODE_SD = 0.005, 0.6
# Rather than grow past this size for a few far rows, hold the link constant beyond the bulk.
TAIL_SIZE = 48
# The bulk is all but this share of rows, and tails count as heavy when they reach this many times as far.
TAIL_SHARE, HEAVY_RATIO = 0.01, 2.0

# --- The default model's stray cells ---
# A row agrees with the others if its residual is under this share of its response's distance from the median, plus
# this many median absolute residuals.
AGREEING_SHARE, AGREEING_NOISES = 0.5, 3.0

# --- The default model's choice of link ---
# A link has the model's roughness given this many distinct rows beyond those that a straight one spends, and this
# share of it given none.
BENDING_ROWS, STRAIGHT_ROUGHNESS = 8, 0.03
# With fewer clusters than this, the roughness falls as the root of their number.
BENDING_CLUSTERS = 100
# A 0/1 column splits the index into clumps if their means differ by this many roots of their summed variances.
CLUMP_DISTANCE = 4.0
# Where a column splits the index into clumps, the spread within them is held to about this relative sd.
GAP_SD = 0.01
# An index is skewed or heavy-tailed when normal scores leave this share of its quantiles' variance unexplained.
SKEWED_INDEX = 0.08
# The scales tried, in turn: for a warp towards the rows, in interquartile ranges; and for one about a bend, in sds.
WARP_SCALES, FOCUS_SCALES = tuple(2.0 ** (1 - k) for k in range(10)), (0.3, 0.1)
# A rough link must raise the log evidence by this much. It is tried with this many terms.
LINK_EVIDENCE, ROUGH_SIZE = 1.0, 32
# A tail overrules the centre's smooth link only on strong evidence: a Bayes factor of 20.
TAIL_LINK_EVIDENCE = 3.0
# A better link sharpens the loss, which may then show a better one still. So the choice is made up to this often.
LINK_ROUNDS = 2
# The centre takes another of those rounds too if its bandwidth has changed by this ratio.
SETTLED_RATIO = 1.5
# A rough link takes a sharper warp unless that is worse by more than this, as undersmoothing keeps bands honest.
FOCUS_EVIDENCE = -1.0

# --- The default model's scale for the response ---
# A transform must raise the left-out log likelihood by this much, and by this much a row.
TRANSFORM_EVIDENCE, TRANSFORM_GAIN = 4.0, 0.02
# The median behind that likelihood is a broken line with up to this many pieces, each of at least this many rows.
PIECES, PIECE_ROWS = 8, 15
# Where over this share of the rows is at a floor or ceiling, the rest say little of the noise.
CENSORED_SHARE = 0.03
# A response that varies by less than this ratio is nearly the same on every scale.
NARROW_RANGE = 2.0

# --- The default model's learning rate ---
# The loss is linear in a far residual, so one beyond this many bandwidths changes nothing but the rounding error.
FURTHEST_RESIDUAL = 1e4
# A search for directions has its tau moved inwards until this many rows lie beyond.
SEARCH_TAIL = 40
# It tells ranks apart within this many times that share of the rows, and holds columns within this many sds.
SEARCH_SHARES, FEATURE_REACH = 3.0, 5.0
# Under a rough link, a row's rate is divided by 1 plus this times its leverage.
ROUGH_LEVERAGE = 4.0
# The kink is rounded over a window that holds WINDOW * sqrt(tau (1 - tau)) / n^(1/3) of the residuals. That
# steadies the estimates of the rate, and of the index. At this order in n its bias vanishes faster than the sd.
WINDOW, LARGEST_WINDOW, FEWEST_IN_WINDOW = 5.0, 0.6, 15
# The window is at least this share of the upper quartile of the absolute residuals.
NARROWEST_WINDOW = 0.02
# It is at most this many times as wide as a window that holds a third as many. Under an even density that would be 3.
WIDEST_WINDOW = 6.0
# The sandwich is a first-order result. Variances are raised by this times sqrt(parameters) over the number of
# independent points in the window; the constant was set by simulation.
SECOND_ORDER = 3.2
# The slope of the noise's quantile function is measured over this distance in logit(tau), each way.
TAIL_STEP = 1.0
# In a heavy tail the window leans on its dense side, and claims far less variance than the quantile itself has. Past
# this ratio of the two, variances are raised by the cube root of the excess. Both were set by simulation.
HEAVY_TAIL_RATIO = 1.5
# No row counts as determining more than this share of its own fitted value.
MOST_LEVERAGE = 0.7
# A tail does without the centre's spread if its window is then this many times narrower.
EVEN_TAIL_RATIO = 2.0
# In a tail's prior, the centre's link has a coefficient of mean 1 and this sd.
BORROWED_SD = 0.5
# Leaving a cluster out multiplies its influence by at most 1 plus this.
JACKKNIFE_STEPS = 7

# --- The default model's floor and ceiling ---
# Rows whose quantile lies past a limit count together for this share of the others, or bring the count up to this.
OUTSIDE_SHARE, FEWEST_COUNTED = 0.1, 100
# Such a row counts for this much if other rows, with other limits, show the curve there.
HELD_COUNT = 0.01
# Rows past a limit are completed from the fit, and the fit is made again, this many more times.
CENSORED_ROUNDS = 2

# --- Smooth terms ---
# A curve is a line, a parabola and this many cosines. The first two have this sd, relative to the first cosine.
COSINES, END_SLOPE_SD = 14, 3.0
# The first pilot gives each curve this many shapes.
FIRST_SHAPES = 5
# A shape is left out when the data's precision for it is under this share of the prior's.
LEAST_SEEN = 0.05
# A curve's log variance is uniform from where the data first see it up to this, in variances of the response, ...
LARGEST_VARIANCE = 10.0
# ... or normal with this sd about its value at the median. It is 0 with this chance if asked for, and this if sought.
VARIANCE_DRIFT, ASKED_SPIKE, SOUGHT_SPIKE = 1.5, 0.1, 0.5
# Curves are sought in at most this many columns, given this many rows. One stays if it spends this many parameters.
MOST_CURVES, CURVE_ROWS, LEAST_DEGREES = 30, 50, 0.7

# --- Several indices ---
# Terms are added in at most this many rounds. Curves that raise the left-out log likelihood this much get another.
MOST_GROWTH, LARGE_GAIN = 5, 5.0
# Where the data choose, there are at most this many.
MOST_INDICES = 4
# One more must raise the left-out log likelihood by this much, and by this much for each predictor.
INDEX_GAIN, INDEX_GAIN_EACH = 4.0, 1.3
# It must also take away this share of the left-out loss. Less is not worth a posterior so much harder to sample.
INDEX_SHARE = 0.05

# --- A monotone link, and a shared index ---
# A monotone link is a quadratic spline with this many coefficients, and a tau's offset from a shared link this many.
MONOTONE_SIZE, OFFSET_SIZE = 128, 12
# A shared index is learnt at these quantiles of the taus asked for, moved inwards until this many points lie beyond.
COMPOSITE_LEVELS, COMPOSITE_TAIL = (0.05, 0.275, 0.5, 0.725, 0.95), 20
# At least this share of a tau's variance is its own, and not that of the shared link.
OWN_SHARE = 0.3

# --- The default model's spread ---
# Cosines of the index's rank come in these blocks of frequencies.
FREQUENCIES = (range(1, 3), range(3, 6), range(6, 11))
# A block needs this many rows for each unit of its highest frequency; the trends across the index, this many each.
ROWS_A_FREQUENCY, ROWS_A_TREND = 25, 10
# The regression caps residuals at this many times their fitted size, and features at this many sds.
OUTLIER, FEATURE_LIMIT = 4.0, 2.5
SPREAD_STEPS = 4
# A block of features is used only as far as its chi-square exceeds its count by this many of its sds.
TREND_EVIDENCE, SHAPE_EVIDENCE = 1.0, 2.0
