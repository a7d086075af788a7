"""Find changes of sign, permutations and rotations that leave the log density as it is.

The parameters that they move are not identified, but a quantity that ignores them is.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice, product
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.hints import Hints
from pymc_vbdiag.core.target import Target
from pymc_vbdiag.sample.weighted import Moments

# The search may take this share of the budget.
SYMMETRY_SHARE = 0.05
MAX_COMPONENTS = 256
MAX_TRIALS = 400
MAX_SIGN_TRIALS = 127
# The log density at a point's image may differ by this many roundings.
IMAGE_ROUNDINGS = 1000
# A sample breaks a symmetry if that would move a mean by this many sds.
LOPSIDED = 0.5


class Symmetry(NamedTuple):
    """One matrix, applied to the rows of coordinates of one or more variables.

    A row that is one short stands for a simplex, whose last coordinate is the negative of its sum.
    """

    kind: str
    matrix: Array
    blocks: list[Array]

    @property
    def moved(self) -> Array:
        """The coordinates that it changes."""
        return np.concatenate([rows.ravel() for rows in self.blocks])

    def apply(self, points: Array) -> Array:
        """Return the images of rows of points."""
        return self.with_components(points, self.components(points) @ self.matrix)

    def components(self, points: Array) -> Array:
        """Return the values that the matrix acts on, of shape (point, row, component)."""
        parts = []
        for rows in self.blocks:
            own = points[:, rows]
            if rows.shape[1] < len(self.matrix):
                own = np.concatenate([own, -own.sum(axis=2, keepdims=True)], axis=2)
            parts.append(own)
        return np.concatenate(parts, axis=1)

    def with_components(self, points: Array, components: Array) -> Array:
        """Return the points with other such values."""
        images, edges = points.copy(), np.cumsum([len(rows) for rows in self.blocks])
        for rows, own in zip(self.blocks, np.split(components, edges[:-1], axis=1), strict=True):
            images[:, rows] = own[..., : rows.shape[1]]
        return images

    def is_broken_by(self, moments: Moments | Gaussian) -> bool:
        """Return whether a sample lies to one side, so that its image is another."""
        (image,) = self.apply(moments.mean[None])
        return bool((np.abs(image - moments.mean) > LOPSIDED * moments.sd).any())


def has_rotation(symmetries: Sequence[Symmetry]) -> bool:
    """Return whether variables can be rotated together."""
    return any(one.kind == "rotation" and len(one.blocks) > 1 for one in symmetries)


def without_labelling(symmetries: Sequence[Symmetry]) -> list[Symmetry]:
    """Return those under which variables have no separate modes, and no labelling to choose.

    Factors can be rotated. A network's hidden units can swap and each change sign, and they pass
    through zero from one image to the next, so that its many peaks lie on one hill.
    """
    return [
        one for one in symmetries if one.kind in ("rotation", "hidden-unit") and len(one.blocks) > 1
    ]


def moved_by(symmetries: list[Symmetry], dim: int) -> Array:
    """Return which parameters any of some symmetries moves."""
    moved = np.zeros(dim, dtype=bool)
    for symmetry in symmetries:
        moved[symmetry.moved] = True
    return moved


def find_symmetries(
    target: Target, hints: Hints, gaussian: Gaussian, rng: np.random.Generator
) -> list[Symmetry]:
    """Try the maps that the variables' shapes allow at a Gaussian's draw, an evaluation each."""
    with target.limit(SYMMETRY_SHARE * target.remaining):
        return _at_point(target, hints, gaussian.draw(1, rng)[0], rng)


def _at_point(
    target: Target, hints: Hints, point: Array, rng: np.random.Generator
) -> list[Symmetry]:
    found: list[Symmetry] = []

    def holds(symmetry: Symmetry) -> bool:
        # Two symmetries side by side are no third one.
        parts = (one for one in found if len(one.matrix) == len(symmetry.matrix))
        if target.remaining < 1 or any(np.isin(one.moved, symmetry.moved).all() for one in parts):
            return False
        return _agree(target, target(symmetry.apply(point[None]))[0], value)

    if not hints.shapes or target.remaining < 2:
        return []
    value = target.at(point)[0]
    for symmetry in filter(holds, islice(chain(_signs(hints), _shifts(hints)), MAX_TRIALS)):
        if (size := len(symmetry.matrix)) > 1:
            turn = stats.special_ortho_group.rvs(size, random_state=rng)
            swap = np.eye(size)[[1, 0, *range(2, size)]]
            flip = np.diag([-1.0, *np.ones(size - 1)])
            if holds(turned := Symmetry("rotation", turn, symmetry.blocks)):
                symmetry = turned
            elif not holds(symmetry._replace(matrix=swap)):
                # A shift and a swap together give every permutation, and a shift alone does not.
                symmetry = symmetry._replace(kind="shift")
            elif len(symmetry.blocks) > 1 and holds(symmetry._replace(matrix=flip)):
                symmetry = symmetry._replace(kind="hidden-unit")
        found.append(symmetry)
    return found


def holding_at(target: Target, symmetries: list[Symmetry], points: Array) -> list[Symmetry]:
    """Keep those that also hold at other modes, whose pull rounding may hide at the first."""
    if not symmetries or target.remaining < len(points) * (1 + len(symmetries)):
        return []
    values = target(points)[0]
    return [one for one in symmetries if _agree(target, target(one.apply(points))[0], values)]


def _agree(target: Target, images: Array, values: Array | float) -> bool:
    tolerance = IMAGE_ROUNDINGS * target.density.precision * (1 + np.abs(values))
    return bool((np.abs(images - values) < tolerance).all())


def _signs(hints: Hints) -> Iterator[Symmetry]:
    free = [own[:, None] for own in hints.variables if len(own) and own[0] not in hints.scales]
    for blocks in islice(_choices([[rows] for rows in free]), MAX_SIGN_TRIALS):
        yield Symmetry("sign", -np.eye(1), blocks)


def _shifts(hints: Hints) -> Iterator[Symmetry]:
    """Yield cyclic shifts along axes of equal length, which move every component."""
    options: dict[int, list[list[Array]]] = {}
    for own, shape in zip(hints.variables, hints.shapes, strict=True):
        if not len(own):
            continue
        shares = [rows for rows in hints.simplexes if rows[0, 0] == own[0]]
        axes = [np.moveaxis(own.reshape(shape), i, -1).reshape(-1, n) for i, n in enumerate(shape)]
        sized = [(rows.shape[1], rows) for rows in axes] + [(r.shape[1] + 1, r) for r in shares]
        for size in {size for size, _ in sized if 1 < size <= MAX_COMPONENTS}:
            options.setdefault(size, []).append([rows for n, rows in sized if n == size])
    for size in sorted(options):
        for blocks in _choices(options[size]):
            yield Symmetry("permutation", np.roll(np.eye(size), 1, axis=0), blocks)


def _choices(options: list[list[Array]]) -> Iterator[list[Array]]:
    """Yield every way to take one option from each of some variables, the fewest first."""
    for count in range(1, len(options) + 1):
        for chosen in combinations(options, count):
            yield from map(list, product(*chosen))
