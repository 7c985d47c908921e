"""The design's policy: what counts as good enough, what is tried, and in which order.

Changing a number here changes which design users get, or what they are told of it. Numerical
tolerances stay beside their algorithms. Rates are in units of the specified angular frequency ω.
"""

import enum

import numpy as np

# When a specification is met

# The relative error of a continuous design: far below any model's, and well above rounding.
EXACT_TOLERANCE = 5e-7
# The relative error of a simulated design. Whole samples alone cost 2 % at 25 samples a period.
SIMULATED_TOLERANCE = 0.02
# What a regulator on another plant may add to a waveform's error, as it holds only some harmonics.
REGULATED_WAVEFORM_SLACK = 0.01
# A regulator holds within these errors. They leave room below the promised 1 % and 0.5 %.
HELD_AMPLITUDE_ERROR = 0.007
HELD_PERIOD_ERROR = 0.004
# A run from rest has this many periods to settle. The slowest useful trims take about 30.
SETTLING_PERIODS = 45
# A run is measured over this many periods, which leaves at least three whole cycles.
MEASURED_PERIODS = 5
# A run beyond this many amplitudes has diverged: no start overshoots so far.
RUNAWAY = 30
# A design without dt is simulated at this many samples a period. The hold then lags by under 1°.
SIMULATED_SAMPLES = 400


class Weight(enum.IntEnum):
    """How much a fault counts against a candidate. Each outweighs all likely faults below it."""

    SPARE = 1  # Only ranks the candidates.
    PROMISED = 20  # Draws a warning.
    REQUIRED = 1000  # Rules the candidate out.


# Margins and fragility

# The search for a gain margin ends at this factor, 40 dB, beyond which nobody needs the figure.
WIDEST_GAIN = 100.0
# The search for a delay margin ends at this many periods, where the phase has come full circle.
LONGEST_DELAY = 1.0
# The longest steps of those searches: a factor of gain, and a share of the period. A loop that
# fails only within a narrower range than these is rare.
GAIN_STEP = 1.2
DELAY_STEP = 0.02
# A run in a margin's search settles for at most this many periods, since there are many runs.
MARGIN_PERIODS = 100
# The printed sensitivity is for this error of gain, so that it reads as percent per percent.
SENSITIVITY_ERROR = 0.01
# Few actuators are known better than this, so every design should bear this error of gain.
LIKELY_ERROR = 0.1
# A loop is fragile if the likely error moves its amplitude by this share, or loses its cycle.
FRAGILE_CHANGE = 0.5
# Up to this distortion an output counts as a sine, and the describing function is trusted.
SINE_DISTORTION = 0.25
# Where the describing function foresees less than this change, no exact check is needed.
HARMLESS_CHANGE = 0.38

# Warnings and notes

# An output with more distortion than this is mostly harmonics, which is seldom what was meant.
MOST_DISTORTION = 1.0
# A loop that magnifies an error of gain by more than this is cancelling the plant's dynamics.
MOST_SENSITIVITY = 1e3
# With a greater multiplier a loop settles in thousands of periods, as with poles in wrong units.
SLOWEST_MULTIPLIER = 0.999
# Realized gains cancel the plant, and draw a warning of their own if this error of gain moves
# their period by this share.
SLIGHT_ERROR = 1e-3
SLIGHT_PERIOD_SHIFT = 0.05
# A design that takes this many times a pure sine's input points the user to max_input.
HIGH_EFFORT = 5
# A period this far from the plant's time scales may be in the wrong unit.
FAR_APART = 1e3

# The search for fixed gains

# One input is preferred to all if its peak is below this share of theirs, so ties keep them all.
CLEARLY_LIGHTER = 0.999
# A fallback strategy gets this many searches. Its later ones take more gain, and fail alike.
MOST_RETRIES = 4
# This many sampled designs are accepted and kept, in the hope of one with no rival cycle.
MOST_WITH_RIVALS = 6
# In multiples of the default design's peak input: more robust designs within the first are tried
# first, and none beyond the second is worth its margin.
LIGHT_EFFORT = 4
HEAVY_EFFORT = 25
# This many light designs are checked, and as many heavy ones, since each check takes runs.
MOST_ALTERNATIVES = 6

# Noise

# The hysteresis, in standard deviations of the switching signal. Undoing a switch takes twice that.
HYSTERESIS_SIGMAS = 3.5
# Noise is tried at this many samples a period if there is no dt. More samples chatter sooner.
NOISY_SAMPLES = 1000
# A noisy run lasts this many periods. The last third is measured, which averages 20 cycles.
NOISY_PERIODS = 60
# A dwell time below this share of the specified one is chatter.
CHATTER_SHARE = 0.25

# Fixed gains on a nonlinear plant

# The linear model is an approximation, so its poles are first chosen for this error of gain.
MODEL_ERROR = 0.2
# The corrections end at this error, which leaves most of the tolerance to an observer.
CORRECTED_ERROR = 0.003
# Corrections that converge do so within this many rounds, each of which takes seconds.
CORRECTIONS = 8
# One round changes the period or the amplitude by at most this factor, lest the cycle be lost.
LARGEST_CORRECTION = 1.4
# The corrections take input of their own, so max_input is tightened up to this many times.
TIGHTENINGS = 3

# The trials of a regulator

# The default error of gain under regulate: about what a data sheet and a warm actuator leave.
UNCERTAINTY = 0.2
# The steady load that a regulator must reject, as a share of its peak input.
TRIAL_LOAD = 0.25
# Gain, the load's sign and the plant's speed at once, as an error of mass brings them.
TRIAL_CORNERS = ((1.3, 1, 1.1), (0.75, -1, 0.9), (1.3, -1, 1.0), (0.75, 1, 1.0))
# Following a resonance should save input, which the corners would spend. It gets these instead.
TRIAL_DRIFTS = ((1.0, 0, 1.05), (1.0, 0, 0.95))
# The periods that may be set while it runs, over the design's: an octave, at steps of about 9 %.
PERIOD_RANGE = (0.7, 1.4)
TRIAL_PERIODS = (PERIOD_RANGE[0], 0.77, 0.85, 0.92, 1.09, 1.18, 1.29, PERIOD_RANGE[1])
# Where trims take more than this many times a sine's input, "auto" prefers a generator.
MOST_TRIM_EFFORT = 3
# A nonlinear plant is slow to run, so it gets this many samples a period if the loop bears so few.
NONLINEAR_SAMPLES = 250
# For the same reason, the search ends once this many regulators have failed on a nonlinear plant;
# or this many with trims, where a generator is still to be tried.
MOST_NONLINEAR_FAILURES = 5
MOST_NONLINEAR_TRIM_FAILURES = 2
# A plant is at a zero if a sine takes this many times the input that it takes 10 % slower.
NEAR_ZERO = 100

# Observers

# The errors of gain that tell observers apart. More margin than the last is not worth its noise.
OBSERVER_ERRORS = (0.0, *np.geomspace(1e-5, 0.04, 15).tolist(), *(k / 100 for k in range(5, 51)))
# Only the noise of this many samples can undo a switch. Slower errors merely shift it.
CHATTER_SAMPLES = 8

# On/off inputs

# This many surfaces get the structural proof, which takes a millisecond.
MOST_SURFACES = 60
# This many get the Lyapunov proof, or a check of the specification, which can take seconds.
MOST_SURFACE_SEARCHES = 4
# Whole samples that move the offset by more than this share of the levels' span draw a warning.
COARSE_OFFSET = 0.01

# Waveforms

# In turn: the share of the tolerance that the fit may use, and of each swing that is kept spare.
# Sampling adds error and input, so each attempt leaves more room than the last.
WAVEFORM_ATTEMPTS = ((0.95, 0.004), (0.8, 0.015), (0.6, 0.05), (0.4, 0.12))
