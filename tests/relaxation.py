"""Relaxation oscillators of any stiffness, and their periods from eigenvectors in 60 digits."""

import mpmath
import numpy as np

import psas_control as psas

MP = mpmath.mp.clone()
MP.dps = 60


def three_pieces(fields, signal, low, high):
    """Modes for `signal @ x` below `low`, between, and above `high`."""
    signal = np.array(signal, dtype=float)
    regions = [([signal], [low]), ([signal, -signal], [high, -low]), ([-signal], [-high])]
    return psas.switching_system(fields, regions=regions)


def op_amp(gain, lag, RC=1e-3, share=0.5, rails=(-15, 15)):
    """``lag v' = clip(gain (share v - w)) - v`` and ``RC w' = v - w``."""
    slow, signal = [1 / RC, -1 / RC], [gain * share, -gain]
    low, high = (([[-1 / lag, 0], slow], [rail / lag, 0]) for rail in rails)
    linear = [[(gain * share - 1) / lag, -gain / lag], slow], [0, 0]
    return three_pieces([low, linear, high], signal, *rails)


def van_der_pol(mu, slopes=(1, 1), bias=0.0):
    """``x' = mu (y - f(x))`` and ``y' = (bias - x) / mu``, where f has the slope -1 inside ±1."""
    pieces = [(slopes[0], slopes[0] + 1), (-1, 0), (slopes[1], -slopes[1] - 1)]
    fields = [([[-mu * k, mu], [-1 / mu, 0]], [-mu * c, bias / mu]) for k, c in pieces]
    return three_pieces(fields, [1, 0], -1, 1)


def with_follower(system, rate):
    """Add a state that lags the first and acts on nothing, so that the plane's formulas are off."""
    modes = [
        (np.block([[m.A, np.zeros((2, 1))], [rate, 0, -rate]]), [*m.b, 0]) for m in system.modes
    ]
    regions = [(np.pad(H, [(0, 0), (0, 1)]), h) for H, h in system.regions]
    return psas.switching_system(modes, regions=regions)


def in_units(system, second, units):
    modes = [(m.A * units[:, None] / units / second, m.b * units / second) for m in system.modes]
    return psas.switching_system(modes, regions=[(H / units, h) for H, h in system.regions])


def random_oscillator(seed):
    """Return a planar oscillator of stiffness 1e2 to 1e9, and a start in its highest mode."""
    rng = np.random.default_rng(seed)
    stiffness = 10 ** rng.uniform(2, 9)
    if seed % 2:
        slopes, bias = 10 ** rng.uniform(-0.5, 0.5, 2), rng.uniform(-0.7, 0.7)
        return van_der_pol(stiffness**0.5, slopes, bias), np.array([2.0, 0])
    rails = -rng.uniform(5, 15), rng.uniform(5, 15)
    system = op_amp(10 ** rng.uniform(1.5, 6), 1e-3 / stiffness, 1e-3, rng.uniform(0.2, 0.8), rails)
    return system, np.array([rails[1], 0])


def exact_dwells(system, start, laps=4):
    """Return the dwell times of the last lap of a planar run through modes 2, 1, 0 and 1."""
    x, dwells = MP.matrix(list(start)), []
    for mode, face in [(2, 0), (1, 1), (0, 0), (1, 0)] * laps:
        A, (H, h) = MP.matrix(system.modes[mode].A.tolist()), system.regions[mode]
        rest = MP.lu_solve(A, -MP.matrix(system.modes[mode].b.tolist()))
        poles, vectors = MP.eig(A)
        weights, normal = MP.lu_solve(vectors, x - rest), MP.matrix([H[face].tolist()])
        terms = [(normal * vectors[:, k])[0] * weights[k] for k in range(2)]
        level = (normal * rest)[0] - h[face]

        def guard(t, terms=terms, poles=poles, level=level):
            return MP.re(level + sum(c * MP.exp(p * t) for c, p in zip(terms, poles, strict=True)))

        high = 1e-9 / max(map(abs, poles))
        while guard(high) < 0:
            high *= 2
        low = high / 2
        for _ in range(130):
            middle = (low + high) / 2
            low, high = (middle, high) if guard(middle) < 0 else (low, middle)
        x = rest + (
            vectors * MP.matrix([w * MP.exp(p * high) for w, p in zip(weights, poles, strict=True)])
        ).apply(MP.re)
        dwells.append(float(high))
    return np.array(dwells[-4:])
