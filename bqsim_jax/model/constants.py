"""The constants that change the paper's model's posterior, but for the defaults of `Model` and of the priors.

The samplers' own constants change how soon an answer comes, or when a warning is given.
"""

# The paper's addition to the diagonal wherever the density of eta itself is needed. C_n alone is singular.
NUGGET = 1e-5

# --- The link's basis ---
# The mean, over draws, of the bound on the kernel's error. The error itself is about a hundredth of the bound.
KERNEL_TOLERANCE = 1e-3
# However precise the data, what the basis omits must stay below this many posterior sds.
OMITTED_SDS = 0.3
# The share of rows times draws that may fall outside the basis' interval by accident.
OUTSIDE_TOLERANCE = 1e-4
# Where the norm is summed over a grid: the share of the draws that may lie at its last node, and their least sd in
# nodes. For a normal density of that sd, the midpoint rule errs by under 2 exp(-2 pi^2 sd^2), which is 0.2%.
TOP_NODE_SHARE, LEAST_NODE_SD = 0.005, 0.6
# Rather than grow past this size for a few far rows, hold the link constant beyond the bulk.
TAIL_SIZE = 48
# The bulk is all but this share of rows, and tails count as heavy when they reach this many times as far.
TAIL_SHARE, HEAVY_RATIO = 0.01, 2.0

# --- Default-model fits in files up to format 3: see `model.retired` ---
# Prior sd of a constant added to the link, in sds of the response.
LEVEL_SD = 2.0
# The loss's weights carry the learning rate, in units of this sigma.
FIXED_SIGMA = 0.01
# A smooth term is a line, a parabola and this many cosines. The first two have this sd, relative to the first cosine.
COSINES, END_SLOPE_SD = 14, 3.0
