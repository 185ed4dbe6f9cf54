"""What the compiled search for plane waves takes and returns.

All arrays are NumPy's. A leading axis b has the size of the batch, or 1 if the samples share it.
Delays are counted in taps of the spectrum, and a cell of the coarse search is two taps wide.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]

SHIFTS = ((0, 0, 0), (1, 1, 1), (0, 1, 0), (1, 0, 1), (0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 0, 0))
"""The DFT grid of each round along X, Y and the delay, in half bins. Together they oversample."""


DELAY, ENERGY, THRESHOLD, CURVATURE, GROUP = 2, 3, 4, 6, 7
DIRECTION = (0, 1, 5)
"""The rows of a table of terms. That of a panel ends with the threshold."""

FLAT = 1e-3
"""A wave that bends by less, in radians, is plane."""


SPHERE_STEPS = 6
"""The Newton steps that bring a direction back to unit length."""

RADIUS = 2
"""With squint, the taps within which one Taylor series serves neighbouring antennas."""

PINNED = 1e9
"""A ridge that keeps an unknown out of a fit."""


def threshold_offset(ports: int) -> int:
    """The part of a threshold that noise gives a term for its gains, beyond the first two.

    The `Rules` that are shares of a threshold count from it, so they hold for any number of gains.
    """
    return max(ports - 2, 0)


class Lobes(NamedTuple):
    """The numbers for the choice of new terms on an aperture."""

    per_cell: int
    """The peaks that a round tries in one delay cell."""
    apart: float
    """Two peaks at one delay differ by this much, in radians at one standard deviation,"""
    lower: float
    """and the lower one has this share of the height of the other."""
    doubt: float
    """It may be a side lobe, so it must earn this share of the difference in height."""
    stands_out: float
    """Behind a combiner, a peak needs this share of the base threshold against its cell."""
    split: float
    """A split must gain this share of the base threshold."""
    offset: float
    """How far from its term a split starts, in radians at one standard deviation."""
    ridge: float
    """A derivative has at least this share of its energy outside the other terms."""
    focused_cells: int
    """The near field is searched in so many cells of a round, those with the most power."""
    peak_weight: float
    """A cell's highest beam counts with this weight, beside its mean times the root of M."""
    focus_gain: float
    """A focused beam must exceed the others by this factor, which they may lose off their grid,"""
    focus_cost: float
    """and by so many noise variances."""
    depth: float
    """Candidates under this share of the highest wait for a later round."""
    curved: float
    """A path gets a distance if that gains this many noise variances."""


class Rules(NamedTuple):
    """The search's numbers. Energies are in noise variances."""

    trusted: float
    """A path counts in full in the density of paths from this many base thresholds on."""
    uniform: float
    """The weight, in paths, of the chance that the next path is anywhere at all."""
    richness: float
    """The number of paths still to be found grows as this power of the number found."""
    delay_spreads: float
    """Half of a path's weight in that density reaches this many RMS delay spreads."""
    per_round: int
    """The peaks that one round tries."""
    on_grid: float
    """A peak is tried if it reaches this share of its threshold: it grows off the grid."""
    nearly: float
    """It joins the fit if the top of its lobe is expected at this share of its threshold."""
    depth: float
    """Peaks under this share of the highest wait for a later round: they may be side lobes."""
    lingering: float
    """An older term is dropped once it falls under this share of the base threshold."""
    worthwhile: float
    """The search ends after a round that gains less than this share of the error still expected."""
    max_step: float
    """The longest step, in radians at one standard deviation of the positions."""
    ridge: float
    """The share of the Wiener ridge that the search uses. It keeps close terms from cancelling."""
    outside: float
    """The energy by which a delay outside the window must beat its alias inside."""
    live: float
    """Later rounds look only at the delays that showed this share of the base threshold,"""
    reach: int
    """and at those within this many cells of a term."""
    second_reach: int
    """The second round reaches this far, as the first has found only the strongest paths."""
    weak: float
    """It looks everywhere again if those have fewer base thresholds of energy than this."""
    rounds: int
    """The limit on rounds."""
    refit: bool
    """Whether all terms move together as new ones arrive."""
    prior: bool
    """Whether the threshold is lower near the paths already found."""
    fixed: bool
    """Whether the thresholds are ignored, for a fixed number of terms."""
    lobes: Lobes


class Geometry(NamedTuple):
    """An `Aperture`."""

    positions: Array  # [4, elements]: the coordinates, and the sum of their squares
    variances: Array  # [3]: of those coordinates
    ratios: Array  # [b]: the frequency in the middle of the pilots, over the carrier's
    squint: float  # the taps by which a wave is late per unit of its path difference
    floors: Array  # [modes]: the least change of phase along each
    groups: int
    turns: int
    on_sphere: bool
    most_curvature: float


class BeamTable(NamedTuple):
    """Beams on an aperture, as sums over G `Subarrays` of n antennas, in single precision."""

    members: Array  # [G groups, n]
    weights: Array  # [2, local beams, n], one subarray after the other
    rows: Array  # [beams, G]: the local beam of each. Their number is added for one tap later.
    shifts: Array  # [beams, G]: how many cells later it is read,
    phasors: Array  # [beams, G]: and with which factor
    reach: int  # the longest lag in taps
    places: Array  # a table of terms
    scales: Array  # [b, snapshots or 1, beams]: one over the weighted energy of a unit tone on each


class BeamTables(NamedTuple):
    """What an aperture has in place of `DftGrids`."""

    far: BeamTable
    near: BeamTable
    weights: Array  # [b, G, M]: of the antennas in the mean height of a cell
    xs: Array  # the distinct first coordinates of the far beams,
    ys: Array  # the second ones,
    lattice: Array  # [2, beams]: and which of them each beam has
    rows: int  # those measured
    guessing: bool  # whether a peak must stand out
    per_cell: int  # the peaks that are tried in one cell
    same_delay: float  # two peaks within so many taps compete
    radians: Array  # `Aperture.radians` over `Lobes.apart`, for the rows of a table of terms


class DftGrids(NamedTuple):
    """Four DFT grids of `a * c` beams.

    Beam (i, j) of a grid weighs antenna `x * c + y` by `outer[i, x] * inner[i * c + j, y]`.
    """

    outer: Array  # [4, 2, a, a]
    inner: Array  # [4, 2, a * c, c]
    order: Array  # [M]: the index `x * Y + y` of beam (i, j) on the grid of directions


class Weights(NamedTuple):
    """What sets the inner product of two waves. There are C classes of pilots and G groups."""

    spread: Array  # [b, C, G, 1 or 2, D, order]: the point-spread function's Taylor coefficients
    wrap: Array  # [b]: the sign that a spectrum takes after D taps
    strides: Array  # [b, 3]: the change of place for a step of one radian; 0 without an extent
    precision: Array  # [b, C, 2, M, M]: the transposed inverse covariances; C = 0 for the identity
    ramps: Array  # [2, kinds, M]: from phasors to the unit response and its derivatives
    sizes: tuple[int, int]  # of the panel
    parts: int  # 1 if the inner products are real, and otherwise 2
    geometry: Geometry | None = None  # then only the shape of `ramps` counts


class DelaySpectra(NamedTuple):
    """The weighted data, over D taps."""

    even: Array  # [B, T N M, D / 2], complex: `sum over slots j of x_j exp(2j pi j tap / D)`
    odd: Array  # the same at the odd taps
    centring: Array  # [b, D], complex: makes that the inner product with a unit tone
    norms: Array  # [b, 4, G, M]: the weighted energy of a unit tone on each beam
    interpolator: Array  # [order, J]: from J taps to Taylor's coefficients at the middle one
    folds: int  # the delay windows on the circle of cells


class Limits(NamedTuple):
    """The figures `[B]` of each sample's search."""

    total: Array  # the weighted energy of the data
    entries: Array
    level: Array  # of the noise. It is lowered to that of the residual,
    least: Array  # but not under this.
    base: Array  # the threshold of a term that is near no other
    room: Array  # the most terms
    start: Array  # of the delay window, in taps
    side_lobe: Array  # a peak must reach this share of the highest in its beam
    alias: Array  # a path's aliases are under this share of its height; 0 if they cannot be told
    widths: Array  # [B, 4]: of the bumps of the density of paths, in radians
    window: Array  # [B, cells], bool


class SearchTables(NamedTuple):
    """Each sample's terms, strongest first and padded with zeros. On entry, the first guess."""

    terms: Array  # [B, rows, R]: a table for each
    level: Array  # [B]
    misfit: Array  # [B]: the weighted energy of the residual
    profile: Array  # [B, cells]: the mean over the beams of its spectrum, as last seen
    match: Array  # [B, T N M], complex: its weighted inner product with the fit, row by row
    fitted: Array  # [B, T N M]: the energy of the fit in each row, under the pilots' weights
    products: Array  # [B, R, kinds, T N], complex: each atom's inner product with the data
