"""Every tuning constant of the default method, with its reason.

Equation numbers are those of docs/method.md. `python -m benchmarks.ablation` shows what each part
of the model earns.
"""

# One series

# Robust scales and energies leave out what lies beyond this many standard deviations. Gaussian
# noise has 0.3% of its variance there. It is not round, so that integer data cannot land on it.
TRIM = 3.7137

# Values are clipped to this many scales about their running median (2): Huber's constant for
# 99% efficiency under Gaussian noise.
CLIP = 2.5

# The limit widens to this many mean absolute deviations of the values nearby, so that a noisy
# stretch is not flattened to its running median, which looks like steps. 3 of them are 2.2 σ.
CLIP_SPREAD = 3.0

# The number of values that "nearby" means, here and in (14): the fewest that tell a noisy
# stretch from one spike.
NEARBY = 4

# The variance of an estimated log variance, times the number of values. It is 3 for Gaussian
# differences, and trimming adds a tenth.
SCALE_ERROR = 3.3

# A step of the running median that is this many scales is the series' own plain step. Noise of
# any short memory stays below it.
PLAIN_STEP = 4.5137

# A step is distinct from a design that leaves this share of it. Below that its variance is inflated
# tenfold, the usual limit of collinearity.
DISTINCT = 0.1

# The panel's noise

# The sample holds this many series, which measures a variance to 1% from ten probes…
SAMPLE_SERIES = 2048
# …or fewer where that would be more than this many values, so that the driver stays small.
SAMPLE_VALUES = 2**20

# Probes of one length, in a wide panel. Their mean square is then known to 18% in each series.
PROBES = 64

# The least standard error of a log variance (9): about what the sample knows it to. At p = 10⁶
# nothing else is as large, and without it any small bias would be a change.
MARGIN = 0.015

# The standard error of a correction to a log variance, as a share of the correction: for noisy
# dates, for regressors, and for lengths beyond those measured (9).
CORRECTION_ERROR = 0.3

# Estimates count only beyond this many standard errors: a date's level (4), a misfit (8), a
# correlation and a kurtosis. About one in a hundred then counts by chance.
SIGNIFICANT = 2.5

# A date is sharp where its scan stands this many standard deviations above the other dates'. That
# takes one quiet date in fifteen: too many changes are cheaper to start from than too few.
SHARP = 1.5

# Before any change is known, probes are no longer than this, and next than its square. Longer ones
# would mostly measure changes.
FIRST_LONGEST = 2

# Where a design is fitted, each date's median joins it if its variance is this share of a series'
# own, and the median is of this many series: its own error is then a tenth of that.
DATE_EFFECT_VARIANCE = 0.25
DATE_EFFECT_SERIES = 64

# The search

# The search, with its windows and its moves, amounts to this many independent tests a step in each
# norm (12). It is by simulation, beside true changes, where every segment is searched again.
TESTS_A_STEP = 4.0

# A candidate that is misplaced, or hemmed in by false ones, looks weaker than it is. Until it has
# been located it may be this many powers of ten short of significance.
LENIENCE = 3.0

# A change is located in the shortest window in which it is this many powers of ten beyond
# significance. A fainter one needs all the data that a longer window has.
CLEAR = 4.0

# Windows about a change have 2, 8, 32… steps a side. A ratio of 4 loses at most half of the
# statistic against the best window.
WINDOW_RATIO = 4

# Splits that are tried in each segment, since a node of the tree can straddle a change. The
# nearest of seven keeps 80% of the statistic.
SPLITS = 7

# Rounds of fitting the noise and confirming the changes. Simulated panels settle in two.
MOST_ROUNDS = 4

# A design is fitted beside no more changes than leave this many steps for each of its columns in
# a mean segment. With more, the segments' means would leave nothing to fit it from.
STEPS_A_REGRESSOR = 3

# The sharpness test

# The projection has single steps this far on each side of a change, and then blocks that grow by
# their distance over NEARBY². That is three times the memory of AR(1) 0.9.
SINGLE_STEPS = 32

# The prior odds that the projection is not white noise are one to the effective number of series,
# but no less than this. A common factor can wander where no single series seems to.
LEAST_WANDER_ODDS = 0.02

# The prior odds of noise that never returns to its mean, such as a random walk, against noise that
# does. Few steps cannot tell the two apart, and under the first nothing gradual is a change.
WALK_ODDS = 0.05

# It is made only where a norm has passed, and its p-values are averages over models, so it needs
# less allowance for the search. This one keeps `alpha` on a random walk.
SHARPNESS_TESTS_A_STEP = 0.5

# A sparse projection shrinks each CUSUM by the root of this share of the largest square. Of 10⁶
# quiet series, some ten then enter beside a change that is just detectable.
LEADING_SHARE = 0.36

# A change may take a few steps, so it is also tested without this many values on each side…
TRANSITIONS = (0, 1, 3)
# …at a third of `alpha`, as a power of ten.
TRANSITION_COST = 0.5

# The share of `alpha` that pays for leaving out the least likely models of the noise.
NEGLECTED = 0.2

# Switching

# A pattern must switch on this often, and off as often: fewer jumps have no median to speak of.
FEWEST_SWITCHES = 3

# A change belongs to a pattern where their cosine is this. Noise in 100 series reaches it once in
# 400 times.
ALIGNED = 0.3

# The median squared jump at a random walk's own candidates, over its variance elsewhere, by
# simulation. It is above 1 because the search chose them.
WALK_JUMPS = 4.5

# A pattern with more of its variance in one sinusoid is a cycle. A square wave has 81% there.
ONE_CYCLE = 0.9

# Each series' own changes

# The prior standard deviation of a change in slope, in noise scales over the whole panel (19). It
# is wide beside any regrowth, and keeps a short segment from being fitted exactly.
BEND_SPREAD = 20.0

# A regressor's prior, in observations. It only keeps an unseen part of a season solvable.
DESIGN_PRIOR = 0.03

# The panel's scale counts for at most this many values of a series' own (20), so that an odd series
# which the sample missed still keeps its scale.
MOST_BORROWED = 10.0

# Warnings

# Drift is "much" where this share of the series have it. AR(1) 0.9 gives about 15% by chance.
MUCH_DRIFT = 0.25
