import threading

import numpy as np
import pytest

from pymc_vbdiag.core.target import Target
from pymc_vbdiag.maps.interface import Mapped
from pymc_vbdiag.samplers.chains.nuts import Chain, Tuning
from pymc_vbdiag.samplers.chains.pullback import Pullback

TUNING = Tuning(tune=60, max_depth=8, target_accept=0.8)


def start_chain(logp=lambda x: -x @ x / 2, seed=1):
    """Sample `logp` as the law of the coordinates, of which the points are twice as large."""
    asked = []

    def density(point):
        asked.append(x := point / 2)
        return logp(x), -x / 2

    target = Target(density, grad=True)
    pullback = Pullback(target, 3, lambda z: Mapped(2 * z, 0.0, lambda gradient: 2 * gradient))
    chain = Chain(pullback, np.ones(3), TUNING, seed)
    return chain, asked, chain.pending


def test_a_chain_stops_at_the_very_evaluation_and_goes_on_as_if_it_had_not():
    (whole, _, expected), (paused, asked, kept) = start_chain(), start_chain()
    whole.run(500, np.inf)
    for count in range(1, 6):
        paused.run(500, 111)
        assert len(asked) == 111 * count
    paused.run(500, np.inf)
    points = np.array([point for _, _, point, _ in kept])
    np.testing.assert_array_equal(points, [point for _, _, point, _ in expected])
    np.testing.assert_allclose(points.std(axis=0), 2, rtol=0.2)
    whole.close()
    paused.close()


def test_each_trajectory_that_meets_a_wall_counts_as_divergent():
    chain, asked, kept = start_chain(lambda x: -x @ x / 2 if x[0] > -1 else -np.inf)
    chain.run(0, np.inf)
    asked.clear()
    chain.run(300, np.inf)
    diverged, _ = chain.statistics()
    chain.close()
    assert len(diverged) == len(kept) == 300
    assert diverged.sum() == sum(x[0] <= -1 for x in asked) > 0


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_the_density_reaches_the_caller(error, capfd):
    def logp(x):
        assert threading.current_thread() is not threading.main_thread()
        if x[0] < 0:
            raise error
        return -x @ x / 2

    chain, _, _ = start_chain(logp)
    with pytest.raises(error):
        chain.run(100, np.inf)
    chain.close()
    assert "panic" not in capfd.readouterr().err


def test_a_wide_chain_reserves_little_address_space_and_gives_it_back():
    process = pytest.importorskip("psutil").Process()
    target = Target(lambda x: (-x @ x / 2, -x), grad=True)
    pullback = Pullback(target, 5000, lambda z: Mapped(z, 0.0, lambda gradient: gradient))
    before, chains = process.memory_info().vms, []
    for seed in range(8):
        chains.append(Chain(pullback, np.ones(5000), TUNING, seed))
        chains[-1].run(1, 10)
        assert process.memory_info().vms - before < 1.5e9
        chains[-1].close()


def test_a_draw_that_was_never_evaluated_is_an_error():
    chain, *_ = start_chain()
    chain.run(5, np.inf)
    # The evaluations are then kept where the chain does not look for them.
    chain.kept, chain._rows = chain._rows, np.zeros_like(chain._rows)
    with pytest.raises(RuntimeError, match="had not evaluated"):
        chain.run(50, np.inf)
    chain.close()
