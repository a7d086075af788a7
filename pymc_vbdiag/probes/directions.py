"""Remote mass in directions that are no parameter's own."""

from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.target import BudgetExhausted, Target
from pymc_vbdiag.numerics.lines import values_along
from pymc_vbdiag.numerics.profile import Profile, trace_profiles
from pymc_vbdiag.probes.modes import relabelled
from pymc_vbdiag.probes.tails import BULK, PROBES, Tail, has_remote_mass
from pymc_vbdiag.sample.weighted import NEGLIGIBLE_WEIGHT, Sample

# Each gives a mirrored pair of starts, with this spread in every whitened coordinate.
START_SCALES = np.geomspace(3.0, 12.0, 20)
ASCENT_STEPS = 5
MAX_STEP_LENGTH = 2.0
# A place is remarkable if its log density has fallen by less than this share of the Gaussian's.
MAX_FALL = 0.7
MAX_DIRECTIONS = 4
CANDIDATES, ANCHORS = 40, 3
# The factor by which the remote mass along parallel lines may differ.
MAX_DISAGREEMENT = 2.0
# The cosine from which the parameters' own lines explain a direction.
ALIGNED = 0.98
# Priors that tell components apart a little change the log density by less than this.
RELABELLING_GAP = 3.0


class Direction(NamedTuple):
    """A line with remote mass, along a unit `axis` of a Gaussian's whitened coordinates."""

    gaussian: Gaussian
    axis: Array
    profile: Profile

    @property
    def step(self) -> Array:
        """How far each parameter moves with one unit along the axis."""
        return self.gaussian.push(self.axis)

    @property
    def projection(self) -> Array:
        """The weights on the parameters whose sum is the position along the axis."""
        return -self.gaussian.score(self.gaussian.colour(self.axis))

    @property
    def summit(self) -> Array:
        """The positions of the three highest nodes."""
        return self.profile.nodes[np.argsort(self.profile.values)[-3:]]

    def leads_to_relabelling(self, target: Target, simplexes: tuple[Array, ...]) -> bool:
        """Return whether the remote mass is the Gaussian's own, with components swapped."""
        grid, gaussian = self.profile.grid, self.gaussian
        far = grid[np.argmax(self.profile.mass * (np.abs(grid) > BULK))]
        image = relabelled(gaussian, gaussian.colour(far * self.axis), simplexes)
        if np.linalg.norm(gaussian.whiten(image)) < BULK:
            return False
        home, other = target(np.array([gaussian.mean, image]))[0]
        return bool(abs(home - other) < RELABELLING_GAP)

    def missed(self, sample: Sample) -> Array:
        """Return what the mass beyond a sample would add to each parameter's variance."""
        rows = sample.weights > NEGLIGIBLE_WEIGHT
        t, weights = (
            (sample.points[rows] - self.gaussian.mean) @ self.projection,
            sample.weights[rows],
        )
        variance = weights @ (t - (mean := weights @ t)) ** 2
        beyond = Tail(0, 0.0, 1.0, self.profile).missed(mean, variance**0.5, t.min(), t.max())
        return self.step**2 * variance * beyond


def scan_directions(
    target: Target, gaussian: Gaussian, lines: list[Tail], rng: np.random.Generator
) -> list[Direction]:
    """Trace the density towards remote places, unless the parameters' own `lines` lead to all."""
    found = []
    with suppress(BudgetExhausted):
        if len(axes := _orthogonal(_remote_places(target, gaussian, rng))):
            found = _trace(target, gaussian, axes, _posterior_draws(target, gaussian, rng))
    known = np.linalg.qr(gaussian.factor[[line.param for line in lines if line.is_remote]].T)[0]
    return [] if all(np.linalg.norm(one.axis @ known) > ALIGNED for one in found) else found


def _trace(target: Target, gaussian: Gaussian, axes: Array, anchors: Array) -> list[Direction]:
    """Keep the axes whose lines show the same remote mass through every anchor.

    Lines through a funnel or along a ridge differ widely, and no one of them speaks for the rest.
    """
    found = []
    rows, z = axes.repeat(len(anchors), axis=0), np.tile(anchors, (len(axes), 1))
    starts = gaussian.colour(z - np.vecdot(rows, z)[:, None] * rows)
    logp = partial(values_along, target, starts, gaussian.push(rows))
    profiles = iter(trace_profiles(logp, [PROBES] * len(rows)))
    for axis in axes:
        own = sorted(islice(profiles, len(anchors)), key=lambda profile: profile.variance)
        if all(profile.closed and has_remote_mass(profile) for profile in own):
            shares = [profile.mass @ (np.abs(profile.grid) > BULK) for profile in own]
            if max(shares) < MAX_DISAGREEMENT * min(shares):
                found.append(Direction(gaussian, axis, own[len(own) // 2]))
    return found


def _posterior_draws(target: Target, gaussian: Gaussian, rng: np.random.Generator) -> Array:
    """Resample a few whitened draws of the Gaussian by their importance weights."""
    z = rng.standard_normal((CANDIDATES, gaussian.dim))
    log_weights = target(gaussian.colour(z))[0] + np.vecdot(z, z) / 2
    return z[np.argsort(log_weights + rng.gumbel(size=CANDIDATES))[-ANCHORS:]]


def _remote_places(target: Target, gaussian: Gaussian, rng: np.random.Generator) -> Array:
    """Climb from far away; return the whitened places that stay remote and dense, the best first.

    The first step is Newton's for the Gaussian, which brings back every direction that is normal.
    The others have Barzilai and Borwein's length.
    """
    z = START_SCALES[:, None] * rng.standard_normal((len(START_SCALES), gaussian.dim))
    z, (peak, _) = np.vstack([z, -z]), target.at(gaussian.mean)
    places, merits, last = [], [], None
    for _ in range(ASCENT_STEPS):
        values, gradients = target(gaussian.colour(z))
        slopes, squares, lengths = gaussian.pull(gradients), np.vecdot(z, z), np.ones(len(z))
        if last is not None:
            is_remarkable = peak - values < MAX_FALL * squares / 2
            places.append(z[is_remarkable])
            merits.append((values + np.log(squares))[is_remarkable])
            moves, falls = z - last[0], last[1] - slopes
            lengths = np.abs(np.vecdot(moves, moves) / np.vecdot(moves, falls))
        ahead = z + np.fmin(lengths, MAX_STEP_LENGTH)[:, None] * slopes
        distances = np.linalg.norm(ahead, axis=1)
        goes_on = np.isfinite(values) & (distances > BULK) & (distances < 2 * max(PROBES))
        last, z = (z[goes_on], slopes[goes_on]), ahead[goes_on]
        if not len(z):
            break
    return np.vstack(places)[np.argsort(-np.concatenate(merits))] if places else z


def _orthogonal(places: Array) -> Array:
    """Return unit vectors towards the first places, each less its part along those before."""
    axes: list[Array] = []
    while len(axes) < MAX_DIRECTIONS and len(places := places[np.vecdot(places, places) > BULK**2]):
        axes.append(axis := places[0] / np.linalg.norm(places[0]))
        places = places - np.outer(places @ axis, axis)
    return np.array(axes)
