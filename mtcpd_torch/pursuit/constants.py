"""The tuned numbers of `auto`, each with its reason.

They were set on Sionna and synthetic links. The benchmark that each group names shows their effect.
Energies are in noise variances.
"""

# Detection: benchmarks/accuracy.py

FALSE_ALARMS = 0.5
"""Peaks per sample at which pure noise clears the base threshold. Shrinkage then damps them."""

TRUSTED = 1.5
"""A path counts in full in the density of paths from this many base thresholds on."""

UNIFORM = 0.5
"""The weight, in paths, of the chance that the next path is anywhere at all."""

ANGLE_BINS, DELAY_BINS, DELAY_SPREADS = 0.35, 1.0, 0.5
"""How far a path reaches: in DFT bins, and with half of its weight in RMS delay spreads."""

RICHNESS = 0.7
"""The number of paths still to be found grows as this power of the number found."""

# The search: benchmarks/accuracy.py and benchmarks/speed.py

MAX_RANK, MOST_ROUNDS, PER_ROUND = 128, 32, 24
"""The default limit on terms, the limit on rounds, and the candidates that one round tries."""

ON_GRID = 0.6
"""A peak is tried if it reaches this share of its threshold: it grows once it leaves the grid."""

NEARLY = 0.9
"""It joins the fit if the top of its lobe is expected at this share of its threshold."""

DEPTH, FIXED_RANK_DEPTH = 0.02, 0.5
"""The range of peaks that one round takes. A fixed rank has to be spent on the strongest."""

LINGERING = 0.6
"""An older term is dropped once it falls under this share of the base threshold."""

WORTHWHILE = 0.05
"""The search ends after a round that gains less than this share of the error still expected."""

MAX_STEP = 0.9
"""The longest step, in radians at one standard deviation of the positions: half a bin."""

RIDGE = 0.1
"""The share of the Wiener ridge that the search uses. It keeps close terms from cancelling."""

DAMPING = 1.0
"""The Levenberg damping of a term's step, over the root of its energy."""

OUTSIDE = 8.0
"""The energy by which a delay outside the window must beat its alias inside."""

LEVEL_DOUBT = 1.2
"""A white residual up to this multiple of the noise level corrects it. A higher one is channel."""

DIRECTED = 0.3
"""Gain errors are sought only if the strongest term has this share of the energy at its delay."""

CROWDING = 10.0
"""On uneven pilots, terms may sit at the wrong delays. Their error then counts this much more,
times the share of the entries that they take."""

PROMISING = 0.5
"""The array is set aside too if the paths' error exceeds this share of that of a delay filter."""

# The filters: benchmarks/accuracy.py

DOUBT = 0.3
"""The log odds that a term is real, per unit of energy above its threshold."""

FITTED_NOISE = 2.0
"""The energy that a real term's frequencies take from the noise, beside one unit per gain."""

UNSHRUNK = 5.0
"""A term that is not shrunk has this multiple of its energy as its prior variance."""

SPREAD_SHARE, SPREAD_MOST = 0.1, 25.0
"""A derivative's prior variance: a share of its path's, and at most this much, because the search
would have made a term of anything stronger."""

POOLING, POOLED_PRIOR = 4.0, 0.3
"""The observations that a derivative's own evidence needs to outweigh the sample's, and the
sample's update if it has no evidence."""

MISSED, MISSED_WITHOUT_SPREAD = 0.6, 1.4
"""The energy of paths too weak to find, relative to that of the paths near the threshold."""

MOST_LOST = 4.0
"""The most that the directions lost to interference raise the claimed error."""

LOOSE = 0.3
"""For the error where little was observed, a derivative has this share of its path's variance."""

OUTGROWTH, MOST_OUTGROWTH = 2.0, 10.0
"""There, the error of clusters that use all their derivatives grows with this further
power, up to this factor."""

CONFIDENCE = 0.9995
"""How sure the diffuse filter must be that a power differs from that of its neighbourhood."""

# The smooth delay profile: benchmarks/small_allocations.py

SMOOTH_MOST_ANTENNAS, SMOOTH_MOST_PILOTS = 6, 320
"""Its cost grows as the cube of the pilots. Beyond these, the paths can be told apart."""

ON_TIME, ON_TIME_WIDTH = 0.8, 0.006
"""The prior chance that the first arrival is near zero, and how near, in 1 / subcarrier spacing."""

SMOOTH_FEW_PILOTS = 40
"""With no more pilots per stream than this, it is tried on any array."""

SMOOTH_POOLING = 2.0
"""The observations that a delay's own evidence needs to outweigh the profile's."""

# Time: mtcpd-eval experiment=mobility, and benchmarks/pusch.py

WINDOW, HOP = 16, 10
"""A long sequence is estimated in windows of this many snapshots, this far apart."""

ADAPTED = 0.7
"""Over time, the error is this share of the posterior variance, which averages over spectra that
the data has all but ruled out."""

APART = 1.5
"""The bias towards the snapshots' own estimates, as a joint fit of unlike ones hides its cost."""

ALIKE = 0.65
"""Snapshots are also estimated one at a time if two spectra correlate less than this."""
