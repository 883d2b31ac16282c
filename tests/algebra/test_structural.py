"""The structural model's filter and smoother, against one dense Gaussian over all times."""

import numpy as np
import pytest
from scipy.linalg import expm

from siita_jax.algebra import structural
from siita_jax.algebra.structural import FixedPoint, Parameters, Transition

TIMES = np.array([0.0, 1, 2, 5, 6, 13, 14, 14.5, 30])
READS = np.array([1, 1, 0, 1, 1, 0, 1, 1, 0], bool)


def covariance_of_the_signal(p):
    """From the stochastic differential equation, by Van Loan's matrix exponential over short steps."""
    drift = np.array([[0, 1, 1, 0], [0, -p.slope_rate, 0, 0], [0, 0, 0, 0], [0, 0, 0, -p.ar_rate]])
    noise = np.diag([p.level_variance, 2 * p.slope_rate * p.slope_variance, 0, 2 * p.ar_rate * p.ar_variance])
    block = expm(0.5 * np.block([[-drift, noise], [0 * drift, drift.T]]))
    step, states = block[4:, 4:].T, [np.diag([structural.DIFFUSE, p.slope_variance, p.drift_variance, p.ar_variance])]
    for _ in range(60):
        states.append(step @ states[-1] @ step.T + step @ block[:4, 4:])
    h = np.array([1, 0, 0, 1])
    return np.array([[h @ expm(drift * abs(a - b)) @ states[int(2 * min(a, b))] @ h for a in TIMES] for b in TIMES])


@pytest.mark.parametrize("seed", range(3))
def test_the_filter_and_the_smoother_match_a_dense_gaussian_with_gaps(float64, seed):
    random = np.random.default_rng(seed)
    p, values = Parameters(*random.uniform(0.05, 0.9, 8)), 3 * random.normal(size=len(TIMES))
    joint = covariance_of_the_signal(p)

    def dense(at, seen):
        gain = np.linalg.solve(joint[np.ix_(seen, seen)] + np.eye(seen.sum()), joint[seen, at])
        return gain @ values[seen], joint[at, at] - gain @ joint[seen, at]

    belief, points = structural.prior(p, np.zeros(())), []
    for now, elapsed in enumerate(np.diff(TIMES, prepend=0)):
        step = Transition.over(p, elapsed)
        before = structural.predicted(belief, step)
        belief, news = structural.conditioned(before, values[now], 1, float(READS[now]))
        points = [*(point.smoothed(step, before, news) for point in points), FixedPoint.at(belief)]
        np.testing.assert_allclose(points[-1][:2], dense(now, READS & (np.arange(len(TIMES)) <= now)), rtol=1e-6)
    np.testing.assert_allclose([point[:2] for point in points], [dense(n, READS) for n in range(len(TIMES))], rtol=1e-6)
