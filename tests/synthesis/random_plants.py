"""Seeded random plants, and how far their designs miss."""

import warnings

import control as ct
import numpy as np

import psas_control as psas
from tests.synthesis.oracle import measure, worst_error


def random_case(seed, time_scale=1.0):
    """Return a plant of 2 to 8 states, a specification with a period near `time_scale`, a start.

    Entries are standard normal, so most plants are unstable and non-minimum-phase. A third have
    several inputs and a quarter have feedthrough.
    """
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 9), rng.choice([1, 1, 1, 1, 2, 3])
    A, B, C, D = (rng.standard_normal(shape) for shape in [(n, n), (n, m), (1, n), (1, m)])
    rate = rng.uniform(1.5, 12) / time_scale
    plant = ct.ss(A * rate, B * rate, C, D * (rng.random() < 0.25))
    amplitude = 10 ** rng.uniform(-1, 1)
    wanted = {
        "period": time_scale,
        "amplitude": amplitude,
        "offset": amplitude * rng.uniform(-2, 2),
        "duty": rng.uniform(0.2, 0.8),
    }
    return plant, wanted, 100 * amplitude * rng.standard_normal(n)


def miss(seed, time_scale=1.0):
    """Return the oracle's worst error for one case, or None if it was refused."""
    plant, wanted, start = random_case(seed, time_scale)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", psas.PsasWarning)
            design = psas.synthesize(plant, **wanted)
    except psas.InfeasibleError:
        return None
    assert design.certificate.globally_stable
    return worst_error(measure(plant, design.controller, time_scale, start), **wanted)
