"""The main tuning constants, with their reasons. Others stand at the top of their own module."""

# One series

# Robust scales and energies leave out what lies beyond this many standard deviations. Gaussian
# noise has 0.3% of its variance there. It is not round, so that integer data cannot land on it.
TRIM = 3.7137

# The median of a standard normal deviate's square.
MEDIAN_SQUARE = 0.455

# Values are clipped to this many scales about their running median: Huber's constant for
# 99.8% efficiency under Gaussian noise.
CLIP = 2.5

# The variance of an estimated log variance, times the number of values. It is 3 for Gaussian
# differences, and trimming adds a tenth.
SCALE_ERROR = 3.3

# The panel's sample, from which `detect_each` and `monitor` learn

# The sample holds this many series…
SAMPLE_SERIES = 2048
# …or fewer where that would be more than this many values, so that the driver stays small.
SAMPLE_VALUES = 2**20

# Estimates count only beyond this many standard errors. About one in a hundred then counts by
# chance.
SIGNIFICANT = 2.5

# A date's relative noise variance is taken as 1, unless it exceeds 1 by more than this.
LEAST_EXCESS_VARIANCE = 0.25

# The fewest series from which single dates' effects and variances are estimated, and the priors of
# the scale and of the coefficients.
DATE_EFFECT_SERIES = 64

# `detect`

# Splits that are tried in each segment, where more changes are asked for than were found. The
# nearest of seven keeps 80% of the statistic.
SPLITS = 7

# A design is fitted beside no more changes than leave this many steps for each of its columns in
# a mean segment. With more, the segments' means would leave nothing to fit it from.
STEPS_A_REGRESSOR = 3

# A panel is worth no more independent series than this, since no model of its noise is better than
# to about 2%.
MOST_FREEDOM = 4000.0

# What slow noise in the whole panel costs, in log likelihood. Faint walks can imitate a few faint
# steps, so this trades the power in the paper's scenarios against false alarms on such walks.
SLOW_PANEL_COST = 11.0

# The prior chance that a series has other noise than white, if it has no panel to go by; and the
# most that a panel gives to other noise than its own.
SLOW_SHARE = 0.5

# The share of slow series that is expected, for each unit of the pooled spectrum's excess at low
# frequencies. A slow series has some ten times the usual power there.
SLOW_SERIES = 0.1

# The least chance that a projection has other noise than the panel's.
SLOW_PROJECTION = 0.002

# Slow noise is faint if its innovations have less than this share of the white noise's variance.
# In a panel that shows none, it has these prior odds against other slow noise.
FAINT_RATIO = 0.3
FAINT_ODDS = 0.003

# White noise is in the grid of noises exactly, and others only nearly. Where the panel's noise is
# not white, a leader's chance of a false change is taken to be this many times as large.
GRID_ERROR = 10.0

# The prior precision of a usual series' slope and curve: a tenth of a scale over the whole panel.
DRIFT_PRECISION = 100.0

# The changes that are fitted at once in one series. More are sought in its halves.
MOST_AT_ONCE = 32

# A leader's change that falls short by no more than this many powers of ten can still tell two
# neighbouring dates apart, beside one that is significant.
SUPPORTING = 3.0

# A detection is explained by a date if moving it there loses less than this, in log likelihood.
EXPLAINED = 5.0

# So much is taken from each detection's saving at a further date, to allow for chance.
TOLERANCE = 4.0

# What a ramp costs beyond a jump, in log likelihood, as its prior odds say.
RAMP_COST = 3.0

# An outlier must also have the change's own size to misdate it, which costs this much more.
OUTLIER_SIZE_COST = 3.0

# Each series' own changes

# The prior standard deviation of a change in slope, in noise scales over the whole panel. It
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

# A series' coefficients are not shrunk where the panel's prior gives this chance.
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

# The inverse of a regression coefficient's prior standard deviation, in noise scales. Its square is
# the ridge penalty, which keeps an unobserved part of a season solvable.
DESIGN_PRIOR = 0.03

# The ridge penalty behind the maps, in observations. It is firmer, since a segment's mean would
# otherwise swing with a part of the season that is never observed.
MAPS_RIDGE = 0.03

# The panel's scale counts for at most this many values of a series' own, so that an unusual one
# which the sample missed still keeps its scale.
MOST_BORROWED = 10.0

# A summary

# The Gram matrix has at most this many rows. It then costs about as much as reading the panel.
GRAM_DATES = 1536

# A narrow panel is its own summary, up to this many values.
NARROW_VALUES = 2**24

# So many series are kept as they came, to tell a season by.
INSPECTED_SERIES = 64

# For least squares, values are clipped only this many scales from their running median. Gaussian
# noise and walks seldom go so far, and four clipped values are no epoch.
FAR = 4.5

# A series whose variance is under this many times that of its steps is taken for white noise, when
# the noise's tails are measured.
STILL = 1.3

# A series may lead its date if its squared CUSUM is this share of the largest that chance gives.
# A significant change has at least a third more, of which the scan's coarse windows lose some.
LEADING = 0.8

# A series is weighed down if its squared CUSUM exceeds the largest that chance gives by this. The
# fitter can find its change without the sums, in which it would pass for slow noise.
DOMINANT = 40.0

# Dominant series get their weight back if they are more than this share of the panel.
MOST_DOMINANT = 1 / 3

# So many leaders are kept for each date. Three settle it, and the others stand in for those that an
# outlier has misdated.
LEADERS_A_DATE = 8

# So many series with the largest CUSUMs lead in any case, and so a narrow table's all do.
LEADERS_OVERALL = 16

# The leaders of a long panel hold no more values than this, so that the driver stays small.
LEADER_VALUES = 2**20

# Epochs

# A new level costs this many times Akaike's price under the panel's autocorrelation. From 1 to 1.3,
# the real recordings are cut about equally well.
EPOCH_PRICE = 1.1

# In a wide panel every cut gains nearly that price, so a little luck would pay for dozens. The
# price therefore rises by what chance gives, up to this share of one date's variation.
EPOCH_MARGIN = 0.1

# It never costs more than this share of what is left of the variation, about what a reader sees in
# a plot. Otherwise a lone series that wanders would not be cut at all. In a rough panel the limit
# falls with the lag-one correlation, to the power of 1.5: faint steps alone make a long memory.
MOST_EPOCH_PRICE = 0.1

# A return to a known state costs this share of that: it has a date, but no level of its own.
RETURN_PRICE = 2 / 3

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
