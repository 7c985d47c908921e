"""How close `identify` comes to known cycles: random systems, palladium, and noise alone."""

import warnings

import numpy as np
from scipy import signal

import psas_control as psas
from tests.identification import oscillators as known


def random_systems(count=100, seed=7):
    rng, rows = np.random.default_rng(seed), []
    for _ in range(count):
        cycle, time, signals = known.random_recording(rng)
        try:
            fit = psas.identify(time, signals)
        except psas.PsasError:
            rows.append((np.inf, np.inf, False, False))
            continue
        gap = known.distance(known.outputs_of(fit.cycle), known.outputs_of(cycle))
        as_states = fit.system.state_labels == fit.system.output_labels
        rows.append((abs(fit.period / cycle.period - 1), gap, as_states, bool(fit.warnings)))
    periods, gaps, as_states, warned = np.transpose(rows)
    print(f"{count} random certified systems, 10 cycles, 2000 samples, 2 % noise")
    print(f"  within 0.5 % in period, 1.5 % in cycle: {np.sum((periods < 0.005) & (gaps < 0.015))}")
    print(f"  median errors: period {np.median(periods):.3%}, cycle {np.median(gaps):.2%}")
    for period, gap, _, has_warned in rows:
        if not (period < 0.005 and gap < 0.015):
            outcome = f"period {period:.2%}, cycle {gap:.2%}, warned: {has_warned}"
            print(f"  missed: {outcome if gap < np.inf else 'refused'}")
    print(f"  channels as states: {as_states.sum():.0f}; warned: {warned.sum():.0f}")


def palladium(seeds=10):
    for method in ("arcs", "points"):
        rows = []
        for seed in range(seeds):
            fit = psas.identify(*known.noisy_palladium(seed, measurement=0.01), method=method)
            gap = known.distance(known.outputs_of(fit.cycle), known.palladium_cycle)
            normal, offset = fit.system.surface
            line = normal[0] / normal[1] - 0.4115, offset / normal[1] - 1.132
            rows.append(np.abs([fit.period / known.PALLADIUM_PERIOD - 1, gap, *line]))
        period, gap, slope, offset = np.max(rows, axis=0)
        print(f"palladium, {method}, worst of {seeds} runs: period {period:.2%}, cycle {gap:.2%},")
        print(f"  switching line off by {slope:.3f} in slope and {offset:.3f} in offset")
    time = np.linspace(0, 10 * known.PALLADIUM_PERIOD, 10_000)
    fit = psas.identify(time, known.palladium_cycle(time / known.PALLADIUM_PERIOD))
    for name, cycle in [("identify", fit.cycle), ("the paper's", known.papers_palladium())]:
        gap = known.distance(known.outputs_of(cycle), known.palladium_cycle)
        period = abs(cycle.period / known.PALLADIUM_PERIOD - 1)
        print(f"without noise, {name}: period {period:.4%}, cycle {gap:.4%}")


def noise(count=50):
    rng = np.random.default_rng(1)
    kinds = {
        "white noise": lambda x: x,
        "low-pass noise": lambda x: signal.lfilter([1], [1, -0.95], x),
        "random walks": np.cumsum,
    }
    for name, colour in kinds.items():
        outcomes = {"refused": 0, "warned": 0, "silent": 0}
        for length in np.geomspace(100, 10_000, count).astype(int):
            try:
                fit = psas.identify(colour(rng.standard_normal(length)), dt=1)
                outcomes["warned" if fit.warnings else "silent"] += 1
            except psas.NoLimitCycleError:
                outcomes["refused"] += 1
        print(f"{name}, 100 to 10,000 samples: {outcomes}")


def main():
    warnings.simplefilter("ignore", psas.PsasWarning)
    random_systems()
    palladium()
    noise()


if __name__ == "__main__":
    main()
