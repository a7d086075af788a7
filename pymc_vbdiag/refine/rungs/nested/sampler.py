"""Draw hyperparameters, and mirrored pairs of points from the conditional Gaussian of each."""

import warnings
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from scipy import stats

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.limits import MAX_DENSE_DIM, max_draws
from pymc_vbdiag.numerics.collapsed import CollapsedSolver
from pymc_vbdiag.numerics.conditional import Conditionals, Drawn
from pymc_vbdiag.numerics.sparse.root import Root
from pymc_vbdiag.numerics.student import student_draws
from pymc_vbdiag.refine.estimate import Evidence
from pymc_vbdiag.refine.hyperparameters.exploration import Exploration
from pymc_vbdiag.refine.hyperparameters.proposal import Proposal
from pymc_vbdiag.refine.weights import Draws
from pymc_vbdiag.refine.witnesses.gradients import MAX_CHORDS, Chords, chord_ends

# Independent Sobol streams, whose scatter gives the error bars.
STREAMS = 16
FIRST_PER_STREAM = 8
# A proposal need not sit exactly on the mode: the weights make up for it.
TOLERANCE = 0.2
COLLAPSED_TOLERANCE = 4.0
MAX_PREDICTION_ERROR = 0.2
LOWEST = -100.0
MAX_PAIRS = 10
# Where conditionals are dear and draws cheap, each gets this many pairs.
DEAR_PAIRS = 6
# The gradient of a quadrature pays once the drawn effects times the weights' variance pass this.
MAX_UNAIDED_SPREAD = 10.0
CHORD_EVALS = 300
CHECKED_INTEGRALS = 6
MAX_INTEGRAL_ERROR = 0.045
# The conditionals that are kept for a dense covariance hold about this many numbers.
KEPT_VALUES = 4_000_000


class Sampler:
    """The draws so far, and what else their conditionals showed.

    Attributes
    ----------
    count : int
        The number of hyperparameter values.
    kept : list
        The roots of the first conditionals, as far as there is room.
    """

    def __init__(
        self,
        exploration: Exploration,
        proposal: Proposal,
        rng: np.random.Generator,
        *,
        is_dear: bool,
    ) -> None:
        self.exploration, self._solver, self._rng = exploration, exploration.solver, rng
        self._proposal, solver = proposal, exploration.solver
        self._streams = [
            stats.qmc.Sobol(len(exploration.held) + 1, rng=rng) for _ in range(STREAMS)
        ]
        self._draws: Draws | None = None
        self._chords: list[Array] = []
        self._integral_errors: list[Array] = []
        self.chords: Chords | None = None
        self.kept: list[Root] = []
        self.skewness: Array | float = 0.0
        self.correlation = self._reach = np.empty(0)
        self.count = self._rows = self._failures = 0
        self._predicts, self._has_gradients = False, True
        self._draw_from, self._draw_cost = solver.draw, solver.draw_cost
        if isinstance(solver, CollapsedSolver):
            effects = solver.drawn.sum() - len(solver.partition.structure.hubs)
            self._has_gradients = effects * exploration.spread**2 > MAX_UNAIDED_SPREAD
            self._draw_from = partial(solver.draw, slopes=self._has_gradients)
            self._draw_cost *= 1 + self._has_gradients
        if isinstance(solver, CollapsedSolver) and (count := len(exploration.held)):
            signs = np.outer([1, -1], rng.choice([-1, 1], count))
            corners = exploration.held_values(
                signs * [1.5 * p.variance**0.5 for p in exploration.profiles]
            )
            self._predicts = solver.prediction_error(corners) < MAX_PREDICTION_ERROR

        self._first = (
            FIRST_PER_STREAM // 2
            if is_dear
            else FIRST_PER_STREAM * (1 if solver.drawn.any() else 4)
        )
        self._cost = 2.0 * solver.draw_cost * (not self._predicts) + (
            solver.partition.structure.cost + 1
        ) * (1 + (solver.draw_cost > 1))
        # A normal conditional needs few draws, since the control variates remove their noise.
        ratio = self._cost / solver.draw_cost
        pairs = np.clip(1.5 * ratio * exploration.spread, min(ratio / 6, 2), MAX_PAIRS)
        pairs = max(round(pairs), DEAR_PAIRS if is_dear and solver.draw_cost == 1 else 1)
        most = max(max_draws(solver.partition.gaussian.dim) // (4 * STREAMS * self._first), 1)
        self.per_conditional = 2 * min(pairs, most) if solver.drawn.any() else 1

    @property
    def lost(self) -> float:
        """The share of the hyperparameter values for which no conditional could be fitted."""
        return self._failures / self.count

    def needs_finer_rule(self) -> bool:
        """Step up a quadrature that erred at the draws, if the budget allows starting again."""
        solver, errors = self._solver, [error[0] for error in self._integral_errors]
        if (
            not isinstance(solver, CollapsedSolver)
            or not np.std(errors, ddof=1) > MAX_INTEGRAL_ERROR
        ):
            return False
        cost = self.count * (self._cost + self.per_conditional * self._draw_cost)
        return solver.target.remaining > 3 * cost and solver.quadrature.step_up()

    def complete(self, evidence: Evidence) -> Evidence:
        """Allow for the conditionals' own weights, and add any quadrature's error and reach."""
        if self._solver.is_skewed:
            # Many small skews make log-normal weights, which cost draws but hide no region.
            efficiency = evidence.efficiency * np.exp(self.exploration.spread**2 / 2)
            return replace(evidence, efficiency=min(efficiency, 1.0))
        if not isinstance(self._solver, CollapsedSolver):
            return evidence
        errors, params = np.array(self._integral_errors), self._solver.quadrature.params
        # An error of the log density that varies by e over the posterior moves a mean by up to e.
        bias = np.outer([1.0, 0.5], np.full(evidence.span.shape[1], np.std(errors[:, 0], ddof=1)))
        bias[:, params] = np.hypot(bias[:, params].T, errors[:, 1:].mean(axis=0)).T
        span = evidence.span.copy()
        span[:, params] += self._reach
        return replace(evidence, quadrature=np.nan_to_num(bias, nan=np.inf), span=span)

    def extend(self, growth: float) -> Draws | None:
        """Multiply the draws by about `growth`; None if the budget or the memory forbids it."""
        solver, each = self._solver, self.per_conditional
        room = max_draws(solver.partition.gaussian.dim) - self._rows
        affordable = min(
            0.9 * solver.target.remaining / (self._cost + each * self._draw_cost), room / each
        )
        wanted = (growth - 1) * self.count / STREAMS + 3.9 if self.count else self._first
        # Sobol points are best balanced in powers of two.
        if not (count := int(min(wanted, affordable / STREAMS)) // 4 * 4):
            return None
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            uniforms = np.vstack([stream.random(count) for stream in self._streams])
        positions, log_proposal = self._proposal.draw(uniforms)
        streams, before = np.repeat(np.arange(STREAMS), count), solver.target.evals
        parts = (
            self._draw(positions[rows], log_proposal[rows], streams[rows])
            for rows in solver.batches(len(positions))
        )
        most = self._rows + each * len(positions)
        self._draws = Draws.join(filter(None, chain([self._draws], parts)), most)
        self._cost = (solver.target.evals - before) / len(positions) - each * self._draw_cost
        self.count += len(positions)
        if self._chords and self._draws and self.chords is None:
            ends = np.concatenate(self._chords, axis=2)
            self.chords = Chords(solver.target, self._draws.points, ends, CHORD_EVALS)
        return self._draws

    def _draw(self, positions: Array, log_proposal: Array, streams: Array) -> Draws | None:
        solver, partition, each = self._solver, self._solver.partition, self.per_conditional
        held, covered = self.exploration.held_values(positions), self._proposal.covers(positions)
        log_surrogate, features = self._proposal.surrogate(positions)
        found = solver.centred(held, self._solve(held, log_surrogate))
        # Beyond the nodes overflow is the rule, and only a conditional with a mode is believed.
        fitted = np.isfinite(found.log_marginal) | (covered & np.isnan(found.log_marginal))
        # With nothing left to integrate, an impossible value is simply an impossible point.
        self._failures += int((covered & ~fitted).sum()) * (partition.dim > 0)
        if not fitted.any():
            return None
        if not fitted.all():
            found, held = found.take(fitted), held[fitted]
            log_surrogate, features = log_surrogate[fitted], features[fitted]
            positions, log_proposal, streams = (
                positions[fitted],
                log_proposal[fitted],
                streams[fitted],
            )
        kept_values = self._rows // each * (solver.size + partition.gaussian.dim)
        if partition.gaussian.dim <= MAX_DENSE_DIM and kept_values < KEPT_VALUES:
            self.kept.append(found.roots)

        z, log_conditional = self._mirrored_pairs(len(held))
        drawn = self._draw_from(held, found, z)
        log_weights = (
            drawn.values - log_conditional + (solver.log_det(found.roots) - log_proposal)[:, None]
        )
        centres = partition.origin(held) + partition.lift(found.modes)
        variances = partition.variances(found.roots)
        if isinstance(solver, CollapsedSolver):
            self._check_integrals(solver, held, drawn, covered[fitted])
            variances[:, solver.quadrature.params] -= solver.own_variances(found.roots)
            # With no gradients at hand, the proposal's own moments are the control variates.
            drift = -drawn.offsets
            if self._has_gradients:
                drift = partition.lift(found.roots.newton_step(drawn.gradients))
        else:
            drift = partition.lift(found.roots.newton_step(partition.restrict(drawn.gradients)))
        if self._has_gradients:
            self._note_chords(drawn, covered[fitted])
        self._rows += each * len(held)

        def rows(columns: Array) -> Array:
            return np.repeat(columns, each, axis=0)

        def flat(values: Array) -> Array:
            return values.reshape(len(held) * each, *values.shape[2:])

        # A draw's weight under the Laplace approximation, for control variates without gradients.
        log_laplace = (
            (found.log_marginal - log_proposal)[:, None] - (z**2).sum(axis=2) / 2 - log_conditional
        )
        return Draws(
            points=flat(drawn.points),
            log_weights=flat(log_weights),
            groups=rows(streams),
            drift=flat(drift),
            second=flat(drawn.offsets * drift + variances[:, None]),
            centre=rows(centres),
            variances=None if drawn.variances is None else flat(drawn.variances),
            log_reference=None if self._has_gradients else flat(log_laplace),
            log_marginal=rows(found.log_marginal),
            log_surrogate=rows(log_surrogate - log_proposal),
            features=rows(features),
        )

    def _solve(self, held: Array, log_surrogate: Array) -> Conditionals:
        if not held.shape[1]:
            return self.exploration.centre.take([0] * len(held))
        if self._predicts and isinstance(self._solver, CollapsedSolver):
            found = self._solver.predict(held)
            return found._replace(log_marginal=found.log_marginal + np.fmax(log_surrogate, LOWEST))
        return self._solver.solve(
            held, TOLERANCE if self._solver.draw_cost == 1 else COLLAPSED_TOLERANCE
        )

    def _mirrored_pairs(self, count: int) -> tuple[Array, Array]:
        """Return standardised draws and their log densities. Mirroring cancels skew in weights."""
        drawn, each = self._solver.drawn, self.per_conditional
        z, log_density = np.zeros((count, each, len(drawn))), np.zeros((count, each))
        if drawn.any():
            half, own = student_draws(count * each // 2, int(drawn.sum()), self._rng)
            z[..., drawn] = np.stack([half, -half], axis=1).reshape(count, each, -1)
            log_density = np.repeat(own, 2).reshape(count, each)
        return z, log_density

    def _note_chords(self, drawn: Drawn, covered: Array) -> None:
        """Keep the first batch's pairs, as far as there is room, for the judge to check."""
        each, have = self.per_conditional, sum(ends.shape[2] for ends in self._chords)
        if self.chords is None and each > 1 and have < MAX_CHORDS and covered.any():
            own = slice(2 * max(MAX_CHORDS // (STREAMS * self._first), 1))
            rows = self._rows + np.arange(len(covered) * each).reshape(-1, each)
            rows, points, values, gradients = (
                part[covered, own].reshape(-1, *part.shape[2:])
                for part in (rows, drawn.points, drawn.values, drawn.gradients)
            )
            if drawn.variances is not None:
                # A quadrature's own error would count twice, so the model itself is checked.
                values, gradients = self._solver.target(points)
            self._chords.append(chord_ends(points, values, gradients, rows))

    def _check_integrals(
        self, solver: CollapsedSolver, held: Array, drawn: Drawn, covered: Array
    ) -> None:
        """Measure the quadrature's error at the first few draws, and keep the effects' shape."""
        assert drawn.integrals is not None
        for row in np.flatnonzero(covered)[: CHECKED_INTEGRALS - len(self._integral_errors)]:
            latent, found = drawn.integrals[row]
            origin = solver.partition.origin(held[row])
            self._integral_errors.append(solver.quadrature.errors(origin, latent, found, self._rng))
            self.skewness += found.skewness / CHECKED_INTEGRALS
            self.correlation = found.roots[:, 1:, 0] / np.linalg.norm(found.roots[:, 1:], axis=2)
            reach = (found.effects - found.means) * solver.quadrature.units
            self._reach = np.array([reach.min(axis=0), reach.max(axis=0)])
