"""The design's policy: what counts as good enough, what is tried, and in which order.

Changing a number here changes which design users get, or what they are told of it. Numerical
tolerances stay beside their algorithms. So do the constants of a controller's own step, since saved
designs run on them. Rates are in units of the specified angular frequency ω.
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
# A regulator holds while its amplitude and offset, and its period and lags, are within these.
PROMISED_ERRORS = (0.01, 0.005)
# Trials allow less, which leaves room for the plants that were not tried.
TRIAL_ERRORS = (0.007, 0.004)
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
# Within a margin, trims hold for this many times the measured periods, lest they pass by chance.
MARGIN_WINDOWS = 8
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

# The default poles

# The oscillator's decay rate, and the share of half a turn that its longer arc takes. Together
# they give a multiplier near 0.23, for little more input than a sine takes.
OSCILLATOR_DECAY = 0.2
OSCILLATOR_TURN = 0.75
# The least decay rate of the other poles. They then settle as fast as the oscillator does.
REST_DECAY = 0.25
# A pole with less damping than this is moved, since the switching would keep it ringing.
LEAST_DAMPING = 0.05
# A plant is near a resonance if a pole is this close to jω. Its own pair then takes least input.
NEAR_RESONANCE = 0.1
# Faster oscillators, for a sampled loop: they may leave it just one cycle to lock to.
LOCKING_DECAYS = (0.3, 0.5)
# In placing a sampled surface, losing the specified cycle is this much worse than gaining a rival.
RIVAL_WEIGHT = 3
# For several outputs: decays and turns that leave ever fewer harmonics, at the price of speed.
GENTLER_POLES = ((OSCILLATOR_DECAY, OSCILLATOR_TURN), (0.13, 0.86), (0.08, 0.92), (0.03, 0.97))
# The first of those is taken whose inputs swing at most this many times as far as pure sines.
NEAR_SINES = 1.25

# Poles under max_input

# The decay rates that are tried, five to a decade, and the turns that are tried with each.
LIMITED_DECAYS = OSCILLATOR_DECAY * 10 ** (np.arange(-18, 6) / 5)
LIMITED_TURNS = (0.1, 0.45, 0.65, OSCILLATOR_TURN, 0.83, 0.9, 0.95, 0.99)
# Slower poles than this save input only near a sharp resonance, so elsewhere they are not tried.
LEAST_DECAY = 0.003
# Neighbours tend to fail alike, so each fallback settles at most this fast beside the last.
FALLBACK_STRIDE = 0.8

# More robust poles. Faster ones cancel less of the plant, and so depend less on its model.

# The decay rates of a complex oscillator pair, and of the slower pole in a real pair.
ROBUST_DECAYS = (0.2, 0.5)
ROBUST_REAL_DECAYS = (0.3, 0.6)
# The least decay rates of the other poles, from the default upwards at steps of about 2.5.
ROBUST_REST_DECAYS = (0.25, 1.0, 2.5, 6.0, 15.0)
# The other poles may also be an LQR's, which bears half its gain. These weigh its output.
ROBUST_OUTPUT_WEIGHTS = (1e-2, 1.0, 1e2, 1e4)

# The search for fixed gains

# One input is preferred to all if its peak is below this share of theirs, so ties keep them all.
CLEARLY_LIGHTER = 0.999
# A fallback strategy gets this many searches. Its later ones take more gain, and fail alike.
MOST_RETRIES = 4
# Where only a few poles may move, the oscillator's are among this many that move most easily.
MOST_POLE_CHOICES = 6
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

# Regulators with trims

# The gains cover 0.4 to 2.5 times the period, as (ratio - 1) / (ratio + 1). The trims need that
# room beyond the range of setpoints. With this many nodes, neighbours are about 9 % apart.
TRIM_SPAN = 0.43
TRIM_NODES = 21
# The decay rates of the oscillator and of the other poles, gentlest first, as that saves input.
TRIM_DECAYS = (0.2, 0.35, 0.6)
TRIM_REST_DECAYS = (0.25, 0.6, 1.2, 2.5)
# The share of each error that is corrected in a cycle. More would ring, as the cycle itself lags.
TRIM_SHARE = 0.3
# However slowly a cycle settles, its amplitude should move by this share of its error in a cycle.
LEAST_PUSH_SHARE = 0.04
# The hysteresis without `noise`, as a share of the signal's swing: real sensors have some noise.
TRIM_HYSTERESIS = 0.1
# Near a resonance these multiples of the plant's own damping come first, as they take least input.
RESONANT_DAMPINGS = (1.6, 4, 12)
# Under max_input these follow. With no damping added the input is a square wave: the least peak.
LIMITED_DAMPINGS = (1.3, 1.0)
# A slower oscillator than this would not settle within a trial.
LEAST_RESONANT_DECAY = 0.004

# Regulators with a generator

# The internal models, largest first. The odd harmonics are those of friction and of stiffening
# springs, and the second is that of gravity.
HARMONICS = ((0, 1, 2, 3, 5), (0, 1, 3), (0, 1))
# What each of those models may leave out of a waveform, as an RMS over its peak-to-peak.
LEFT_OUT = (0.004, 0.02, 0.1)
# A waveform adds at most this many harmonics, since each costs two states in every sample.
MOST_HARMONICS = 16
# A harmonic turns by at most this share of a turn in a sample, which is clear of aliasing.
MOST_HARMONIC_TURN = 0.35
# The LQR's weights on the output's error and on all states, beside the input that a sine takes.
# Moderate gains come first, then stiffer ones, and last the softest.
TRACKER_WEIGHTS = ((10, 1e-2), (1, 1e-2), (100, 1), (1e3, 1e-2), (0.1, 1e-4), (0.01, 1e-6))
# The rate at which errors of the mean and the fundamental fade: in a few periods.
MAIN_RATE = 0.15
# The other harmonics' errors are smaller, and fading them slowly costs less margin.
OTHER_RATE = 0.04
# The rate at which a resonator gives up what a limit cuts off: well within a period.
UNWINDING = 2.0
# The gains cover the range of setpoints, as (ratio - 1) / (ratio + 1), with nodes 10 % apart.
TRACKER_SPAN = 0.2
TRACKER_NODES = 9
# Gains for this many samples a period also serve faster sampling.
FINEST_SAMPLES = 2000
# Without dt, gains are made for the first count of samples, or for the second on a fast plant.
TRACKER_SAMPLES = (400, 4000)
# With this pole the continuous generator is a sine to within 1 %, and settles in 15 periods.
SINE_POLE = -0.05 + 0.95j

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

# The default Kalman filters: the least decay rate, and the noise at the inputs and at the states
# over the sensors'. Strong noise at the inputs recovers the state feedback's margin, so it comes
# first. The later filters are slower, and so suffer less from rounding.
KALMAN_FILTERS = (
    (0.25, 1e3, 1e-2),
    (0.25, 1.0, 1e-2),
    (0.25, 1e6, 1e-2),
    (0.0, 1e6, 1e-6),
    (0.0, 1e3, 1e-6),
    (0.0, 1.0, 1e-6),
    (0.02, 1e-2, 1e-4),
    (0.0, 1e-3, 1e-9),
)
# The errors of gain that tell observers apart. More margin than the last is not worth its noise.
OBSERVER_ERRORS = (0.0, *np.geomspace(1e-5, 0.04, 15).tolist(), *(k / 100 for k in range(5, 51)))
# Only the noise of this many samples can undo a switch. Slower errors merely shift it.
CHATTER_SAMPLES = 8

# On/off inputs

# A surface with this share of the widest margin is wide enough to be judged by its speed.
WIDE_MARGIN = 0.4
# A smaller multiplier is bought with a narrower hysteresis, and with overshoot from distant starts.
FAST_ENOUGH = 0.8
# This many surfaces get the structural proof, which takes a millisecond.
MOST_SURFACES = 60
# This many get the Lyapunov proof, or a check of the specification, which can take seconds.
MOST_SURFACE_SEARCHES = 4
# Whole samples that move the offset by more than this share of the levels' span draw a warning.
COARSE_OFFSET = 0.01

# Waveforms

# With this pole a waveform's generator settles in a few periods, and is nearly round.
WAVEFORM_POLE = -0.15 + 0.85j
# Each sector is a mode of the controller, and the fit's time grows quickly with their number.
MOST_SECTORS = 48
# This share of the allowed error may go to rounding the corners, which saves most of the input.
CORNER_ERROR = 0.5
# Only this share may go to the mean and the fundamental, since a smaller motion would show.
FUNDAMENTAL_ERROR = 0.05
# Under max_input, an error within this factor of the least possible needs no more sectors.
BEYOND_BEST = 1.1
# A greater error than this has lost the shape: a sine is 0.35 from standing still.
MOST_WAVEFORM_ERROR = 0.15
# In turn: the share of the tolerance that the fit may use, and of each swing that is kept spare.
# Sampling adds error and input, so each attempt leaves more room than the last.
WAVEFORM_ATTEMPTS = ((0.95, 0.004), (0.8, 0.015), (0.6, 0.05), (0.4, 0.12))
