"""Designs for random plants, measured by DOP853 from the plant and the gains alone.

Run with ``python -m benchmarks.synthesis_accuracy [plants]``.
"""

import sys

import numpy as np

from tests.synthesis.random_plants import miss


def main(count=200):
    for time_scale in (1.0, 1e-6, 1e5):
        misses = [miss(seed, time_scale) for seed in range(count)]
        errors = np.array([each for each in misses if each is not None])
        print(
            f"period {time_scale:g}: {len(errors)} of {count} certified, {(errors > 1e-6).sum()} "
            f"beyond 1e-6; median error {np.median(errors):.1e}, worst {errors.max():.1e}",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
