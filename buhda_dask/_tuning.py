"""Every tuning constant of the default method, with its reason.

Equation numbers are those of docs/method.md. `python -m benchmarks.ablation` shows what each part
of the model earns.
"""

# One series

# Robust scales and energies leave out what lies beyond this many standard deviations. Gaussian
# noise has 0.3% of its variance there. It is not round, so that integer data cannot land on it.
TRIM = 3.7137

# The median of a standard normal deviate's square.
MEDIAN_SQUARE = 0.455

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

# The second test

# A view reaches at least this many cells either side of a change: three times the memory of AR(1)
# 0.9, and then some.
VIEW_REACH = 64

# Candidates share a direction where their cosine is this. Pooling two such directions costs each
# under a third of its statistic.
ALIGNED = 0.4

# The prior odds that a view is not white noise are one to the effective number of series, but no
# less than this. A common factor can wander where no single series seems to.
LEAST_WANDER_ODDS = 0.005

# Where a wide panel's noise is white, its views have no slow noise or drift either, unless a rare
# series has. That favours jumps in white noise by at most these log odds.
PLAIN_CREDIT = 4.0

# In a wide panel the norms are evidence beside the view, worth these log odds. In one series the
# two tests are the same, and they are worth nothing.
WIDE_CREDIT = 1.5

# Two views of a candidate are the same where their correlation is this.
SAME_VIEW = 0.95

# The prior odds of noise that never returns to its mean, such as a random walk, against noise that
# does. Few steps cannot tell the two apart, and under the first nothing faint is a change.
WALK_ODDS = 0.05

# The prior odds of a slope, a curve or a recovery. They must stay well above a ramp's, which at
# full length is a slope.
SLOPE_ODDS = 0.02

# A size's prior is log-uniform over this many powers of e: from two standard errors to a hundred.
SIZE_RANGE = 4.0

# A change that undoes the one before it does so to within this share of its size.
UNDOING_ERROR = 0.25

# While changes are being shaped, one stays if it adds this to the log likelihood. That is what its
# size alone will cost.
LEAST_GAIN = 3.0

# A sparse projection shrinks each CUSUM by the root of this share of the largest square. Of 10⁶
# quiet series, some ten then enter beside a change that is just detectable.
LEADING_SHARE = 0.36

# Each series' own changes

# The prior standard deviation of a change in slope, in noise scales over the whole panel (21). It
# is wide beside any regrowth, and keeps a short segment from being fitted exactly.
BEND_SPREAD = 20.0

# A bend is fitted after a change where chance would give so large a one this rarely.
BEND_CHANCE = 0.02

# What a slope that fades costs beyond one that lasts, in log likelihood, for its time constant.
FADING_COST = 1.5

# A form is tried from an outline that gains this share of its cost, and of the best outline's gain.
PROMISE = 0.5

# Noise alone seldom has more than this many times the variance that its differences show. More
# is taken to come from changes that are not yet fitted.
MOST_VARIANCE = 2.0

# The search is repeated under another noise if that is likelier by this, in log likelihood.
OTHER_NOISE = 5.0

# A series whose variance from step to step is still this many times its robust one, beside all the
# changes that there is room for, has further jumps.
CROWDED_VARIANCE = 1.5

# A series' coefficients are odd, and do not shrink, where the panel's prior gives this chance.
ODD_CHANCE = 1e-3

# A date whose noise variance is over this many times a calm date's does not set a series' path.
NOISY_DATE = 4.0

# A date's common effect joins the design if its variance is this share of what it leaves.
LEAST_DATE_EFFECT = 0.1

# Three values make a dip if each lies 0.6 times as far off as an outlier. In tails that fall with
# the cube of the distance, that is this many powers of ten likelier than three outliers.
MILD_OUTLIERS = 2.0

# At least this share of values are taken to be outliers, however clean the sample is.
LEAST_OUTLIER_RATE = 1e-3

# A regressor's prior, in observations. It only keeps an unseen part of a season solvable.
DESIGN_PRIOR = 0.03

# The panel's scale counts for at most this many values of a series' own (22), so that an odd series
# which the sample missed still keeps its scale.
MOST_BORROWED = 10.0

# A summary

# So many leaders are kept for each date. Three settle it, and the others stand in for those that an
# outlier has misdated.
LEADERS_A_DATE = 8

# So many series with the largest CUSUMs lead in any case, and so a narrow table's all do.
LEADERS_OVERALL = 16

# The leaders of a long panel hold no more values than this, so that the driver stays small.
LEADER_VALUES = 2**20

# Epochs

# In smooth series a change must lower what is left of the variation by this share, about what a
# reader sees in a plot. From 0.08 to 0.12, people's marks are matched equally well.
EPOCH_PRICE = 0.1

# A series is smooth by what its lag-one correlation would keep over this many steps: the default
# shortest segment.
SMOOTH_STEPS = 4

# This share of the variation is never worth explaining, or a noiseless curve would be cut for ever.
LEAST_LEFT = 0.03

# The chance with which white noise may pay for a change, allowing for its position.
EPOCH_CHANCE = 0.05

# A slope's price in one series, as a share of a change's. In many, it is as dear as a level.
SLOPE_PRICE = 0.3

# Alerts

# A jump's prior standard deviation, and an outlier's, in noise scales.
JUMP_SPREAD = 8.0

# At least this share of new values are taken to be outliers, however clean the history was.
LEAST_OUTLIERS = 0.01

# An alert is provisional from these log odds on, ten to one, which one far value reaches.
PROVISIONAL_ODDS = 2.3

# It is confirmed by no fewer values than this, since clouds often come in pairs.
CONFIRMING_VALUES = 3

# A series is watched once this many values, and one for each band, have measured its noise.
WATCHED_FREEDOM = 9

# What slow noise keeps from one usual step to the next: it halves in four.
RED_MEMORY = 0.85

# The variance by which a level drifts each step, in noise variances: half a scale in a hundred.
LEVEL_DRIFT = 0.0025

# A series has stopped or stuck when it has had no new value for this many steps, and for this many
# times its longest pause before. Under 40% of cloud that befalls one pixel in 200,000 a date.
IDLE_STEPS = 12
IDLE_FACTOR = 3

# A customary fill value, such as -9999, is a gap where it lies this many noise scales from the
# series' level. A true value there would be an outlier in any case.
FILL_DISTANCE = 20.0

# A map is in other units if its usual value is this many times the history's largest, or its
# largest that much below the history's usual. A count is 10,000 reflectances.
OTHER_UNITS = 30.0

# Warnings

# Drift is "much" where this share of the series have it. AR(1) 0.9 gives about 15% by chance.
MUCH_DRIFT = 0.25
