"""A clock that runs free at 24.5 hours, entrained by a 24-hour day. Time is in seconds.

The clock is a messenger and the protein that it makes. The gene is off while the protein is
plentiful, and light speeds up transcription. The model is illustrative, not fitted to data.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import psas_control as psas

HOUR, DAY = 3600.0, 86400.0
DAYS_OF_LIGHT, DAYS_OF_DARK = 40, 15


def daylight(phase):
    """Twelve hours of light from dawn, then twelve of darkness."""
    return 1.0 * (phase < 0.5)


def gene_loop(lifetime):
    """Return a relay loop around two equal lags: the time scale sets the period."""
    A = np.array([[-1, 0], [1, -1]]) / lifetime
    names = {"states": ["messenger", "protein"], "inputs": "light", "outputs": "protein"}
    plant = ct.ss(A, [[1 / lifetime], [0]], [[0, 1]], 0, **names)
    return psas.relay_feedback(plant, hysteresis=0.2)


clock = psas.find_limit_cycle(gene_loop(24.5 * HOUR / psas.find_limit_cycle(gene_loop(1)).period))
print(f"Free-running period: {clock.period / HOUR:.3f} h")

tongue = psas.entrainment(clock, daylight)
least = tongue.least_strength(period=DAY)
light = 2 * least
print(f"A 24-hour day needs light of at least {least:.4f}; it gets {light:.4f}.")
for method in (tongue.predicted_range, tongue.simulated_range):
    longest, shortest = 1 / np.array(method(light)) / HOUR
    print(f"  {method.__name__}: days of {shortest:.2f} to {longest:.2f} h lock")

time = np.arange(0, (DAYS_OF_LIGHT + DAYS_OF_DARK) * DAY, 60.0)
lamp = light * daylight(time / DAY % 1) * (time < DAYS_OF_LIGHT * DAY)
run = psas.switching_response(clock.system, time, lamp, clock.states(0)[:, 0])
beats = psas.network_phases(run).beats[0]
lit = beats[beats < DAYS_OF_LIGHT * DAY]
predicted = 24 * tongue.locked_lags(light, period=DAY)[0]
print(f"In the light the period is {(lit[-1] - lit[-2]) / HOUR:.3f} h, and the gene switches off")
print(f"  {lit[-1] % DAY / HOUR:.2f} h after dawn (predicted: {predicted:.2f} h).")
print(f"Back in the dark it is {(beats[-1] - beats[-2]) / HOUR:.3f} h.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
tongue.plot(simulate=[light / 2, light, 1.5 * light], ax=left, title="Days that lock")
left.plot(1 / DAY, light, "k*")
left.annotate("this day", (1 / DAY, light), (-6, 6), textcoords="offset points", ha="right")
left.set_xlabel("Frequency of the day [Hz]")
right.fill_between([0, 12], 0, DAYS_OF_LIGHT, color="#F0E442", alpha=0.4, label="light")
right.plot(beats % DAY / HOUR, beats / DAY, "k.", label="gene switches off")
right.set(xlim=(0, 24), ylim=(time[-1] / DAY, 0), xticks=range(0, 25, 6), title="Actogram")
right.set(xlabel="Hours after dawn", ylabel="Day")
right.legend(loc="best")
figure.savefig("circadian_clock.png", dpi=150)
print("Saved circadian_clock.png")
