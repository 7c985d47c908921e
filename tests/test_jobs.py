"""Whole jobs as an engineer does them, through public names, checked with scipy alone."""

import re
import warnings

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import psas_control as psas
from psas_control.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")


def integrated(design, start, periods):
    """Return the first output's last period, amplitude and offset, from the gains alone."""
    plant, gains = design.plant, design.controller
    normal, level = gains.surface
    sizes = np.abs(design.cycle.states(np.linspace(0, design.period, 20))).max(axis=1)
    state, arcs = np.array(start, float), []
    mode = int(normal @ state > level)

    def field(_, x):
        return plant.A @ x + plant.B @ (gains.K[mode] @ x + gains.d[mode])

    def crossing(_, x):
        return (normal @ x - level) * (1 - 2 * mode)

    crossing.terminal, crossing.direction = True, 1
    options = {"events": crossing, "dense_output": True, "rtol": 1e-9, "atol": 1e-9 * sizes}
    for _ in range(2 * periods):
        arcs.append(solve_ivp(field, (0, 5 * design.period), state, "DOP853", **options))
        state, mode = arcs[-1].y[:, -1], 1 - mode
    y = np.hstack([plant.C[0] @ arc.sol(np.linspace(0, arc.t[-1], 2000)) for arc in arcs[-2:]])
    return arcs[-1].t[-1] + arcs[-2].t[-1], np.ptp(y) / 2, (y.max() + y.min()) / 2


def quadrotor(inertia=0.0082):
    A = [[0, 1, 0], [0, 0, 0.17 / inertia], [0, 0, -25]]
    names = {"states": ["roll", "rate", "thrust"], "outputs": ["roll", "rate"]}
    return ct.ss(A, [[0], [0], [25]], np.eye(2, 3), 0, **names)


def test_a_quadrotor_rocks_about_its_roll_axis(tmp_path, capsys):
    wanted = {"frequency": 1.5, "amplitude": 0.2, "output": "roll"}
    design = psas.synthesize(quadrotor(), **wanted)
    assert integrated(design, [1, 0, 0], 12) == pytest.approx((1 / 1.5, 0.2, 0), abs=1e-6)
    assert "x = [roll, rate, thrust]" in str(design)
    assert "pure sine" not in str(design)
    assert psas.robustness(design, [quadrotor(0.006), quadrotor(0.011)]).survives.all()

    digital = psas.output_feedback(psas.synthesize(quadrotor(), **wanted, dt=0.002))
    psas.save(digital, tmp_path / "roll.json")
    hardware = {"dt": 0.002, "input_limit": 1.5, "noise": [0.001, 0.01], "seed": 0}
    loaded = psas.load(tmp_path / "roll.json")
    run = psas.sampled_response(quadrotor(), loaded, 8, [0.5, 0, 0], **hardware)
    assert np.ptp(run.y[0, run.t > 6]) / 2 == pytest.approx(0.2, rel=0.03)

    psas.export_c(digital, tmp_path / "roll.h", dt=0.002)
    header = (tmp_path / "roll.h").read_text()
    assert main(["show", str(tmp_path / "roll.json"), "--export-c", str(tmp_path / "roll.h")]) == 0
    assert (tmp_path / "roll.h").read_text() == header
    assert str(digital) in capsys.readouterr().out


def tank(resistance, inductance=25.33e-6, capacitance=100e-9):
    A = [[-resistance / inductance, -1 / inductance], [1 / capacitance, 0]]
    return ct.ss(A, [[1 / inductance], [0]], [[0, 1]], 0)


def test_an_lc_tank_rings_at_100_khz():
    design = psas.synthesize(tank(0.2), frequency=100e3, amplitude=50)
    assert integrated(design, [0, 0.1], 12)[:2] == pytest.approx((1e-5, 50), rel=1e-6)
    sine = 50 / abs(tank(0.2)(2e5j * np.pi))
    assert f"A pure sine takes a peak input of {sine:.3g}" in str(design)


@pytest.mark.parametrize(("resistance", "frequency"), [(0.2, 1e5), (0.2, 1.02e5), (0.004, 1e5)])
def test_a_tank_near_resonance_needs_no_more_than_a_sine(resistance, frequency):
    plant = tank(resistance)
    sine = 50 / abs(plant(2j * np.pi * frequency))
    design = psas.synthesize(plant, frequency=frequency, amplitude=50, max_input=sine)
    assert design.peak_input[0] <= sine
    figures = integrated(design, design.cycle.states(0.1 / frequency).ravel(), 3)
    assert figures[:2] == pytest.approx((1 / frequency, 50), rel=1e-6)


def test_slips_of_unit_on_the_tank_are_pointed_out():
    wanted = {"frequency": 100e3, "amplitude": 50}
    with pytest.raises(psas.InfeasibleError, match=r"Check the units.*6\.28e\+05"):
        psas.synthesize(tank(0.2), period=100e3, amplitude=50)
    fragile = pytest.warns(psas.PsasWarning, match="actuators' gain")
    with fragile, pytest.warns(psas.PsasWarning, match="plant's unit of time"):
        psas.synthesize(tank(0.2), **wanted, poles=[-1, -2])
    with pytest.raises(ValueError, match=r"log\(z\) / dt"):
        psas.synthesize(tank(0.2), **wanted, poles=[0.9, 0.8], dt=5e-7)
    assert psas.synthesize(tank(0.2), **wanted, max_input=(-5, 12)).peak_input <= 5


def drive(stiffness=300, motor=2e-3, load=6e-3):
    shaft = np.array([-stiffness, -0.02, stiffness, 0.02])
    A = [[0, 1, 0, 0], shaft / motor, [0, 0, 0, 1], -shaft / load]
    C = np.eye(4)[[2, 0, 3]]
    return ct.ss(A, [[0], [1 / motor], [0], [0]], C, 0, outputs=["load", "motor", "speed"])


def test_a_load_swings_on_a_flexible_shaft_with_only_the_motor_measured():
    design = psas.synthesize(drive(), frequency=5, amplitude=0.1, output="load")
    assert integrated(design, [0.3, 0, 0, 0], 10) == pytest.approx((0.2, 0.1, 0), abs=1e-6)
    observed = psas.output_feedback(design, measured="motor")
    assert observed.certificate.globally_stable
    result = psas.robustness(observed, [drive(200), drive(400)])
    assert result.amplitude == pytest.approx([0.1, 0.1], rel=0.02)


def test_sampling_that_aliases_the_shafts_resonance_draws_a_warning():
    def swing_on_a_stiffer_shaft(dt):
        design = psas.synthesize(drive(), frequency=5, amplitude=0.1, dt=dt)
        run = psas.sampled_response(drive(310), design, 3, dt=dt)
        return np.ptp(run.y[0, run.t > 2]) / 2

    assert swing_on_a_stiffer_shaft(0.002) == pytest.approx(0.1, rel=0.01)
    with pytest.warns(psas.PsasWarning, match="resonance at 447.*Nyquist"):
        assert swing_on_a_stiffer_shaft(1 / 70) > 100
    damped = ct.tf(1, [1, 0.4, 4]) * ct.tf(1e4, [1, 40, 1e4])  # Left where it is, so no warning.
    assert psas.synthesize(damped, period=2, amplitude=1, dt=0.05).period == pytest.approx(2)


def test_a_ripple_on_a_steady_speed_needs_the_angle_taken_out():
    wanted = {"frequency": 5, "amplitude": 10, "offset": 100}
    with pytest.raises(psas.InfeasibleError, match=r"position is a state.*ct\.minreal"):
        psas.synthesize(drive(), **wanted, output="speed")
    design = psas.synthesize(ct.minreal(ct.tf(drive()[2, 0]), 1e-6, verbose=False), **wanted)
    assert integrated(design, np.zeros(3), 12) == pytest.approx((0.2, 10, 100), rel=1e-5)


def delayed(lags, order):
    return ct.tf(2, lags) * ct.tf(*ct.pade(2, order))


def period_with_a_true_delay(lags, hysteresis):
    """Solve Tsypkin's condition: y reaches the band one delay before the plant's input turns."""
    plant = ct.ss(ct.tf(2, lags))
    identity, rest = np.eye(plant.nstates), -np.linalg.solve(plant.A, plant.B)

    def miss(half):
        away = np.linalg.solve(identity + expm(plant.A * half), -2 * rest)
        return (plant.C @ (rest + expm(plant.A * (half - 2)) @ away)).item() - hysteresis

    return 2 * brentq(miss, 2, 20)


@pytest.mark.parametrize("hysteresis", [0, 0.05])
@pytest.mark.parametrize("order", range(2, 9))
@pytest.mark.parametrize(("lags", "error"), [([10, 1], 0.03), ([30, 13, 1], 2e-4)])
def test_a_relay_test_on_a_pade_delay_finds_the_true_period(lags, error, order, hysteresis):
    loop = psas.relay_feedback(delayed(lags, order), hysteresis=hysteresis)
    cycle = psas.find_limit_cycle(loop)
    assert cycle.period == pytest.approx(period_with_a_true_delay(lags, hysteresis), rel=error)
    start = 0 if hysteresis or order % 2 else cycle.switch_states[0] / 2
    run = psas.switching_response(loop, 300, initial_state=start)
    rounds = run.switch_times[:: len(cycle.dwell_times)]
    assert rounds[-1] - rounds[-2] == pytest.approx(cycle.period, rel=1e-6)


def test_a_relay_test_estimates_the_ultimate_gain_and_period():
    plant = delayed([30, 13, 1], 4)
    cycle = psas.find_limit_cycle(psas.relay_feedback(plant))
    gain, _, omega, _ = ct.margin(plant)
    assert 4 / (np.pi * np.ptp(cycle.output_range) / 2) == pytest.approx(gain, rel=0.1)
    assert cycle.omega == pytest.approx(omega, rel=0.05)


def test_a_relays_margins_do_not_take_a_large_cycle_for_divergence():
    margins = psas.cycle_margins(psas.relay_feedback(delayed([10, 1], 4), hysteresis=0.05))
    assert margins.gain[0] == pytest.approx(0.05 / 2, rel=1e-3)  # The band over the DC gain.
    assert margins.reasons[:2] == (
        "the period grows without bound",
        "an arc stops crossing the surface as it did",
    )


def test_a_spreadsheet_export_becomes_a_controller(tmp_path):
    def van_der_pol(_, x):
        return [x[1], 2 * (1 - x[0] ** 2) * x[1] - 4 * x[0]]

    time = np.arange(0, 30, 0.02)
    run = solve_ivp(van_der_pol, (0, 30), [2, 0], t_eval=time, rtol=1e-9, events=lambda _, x: x[0])
    period = run.t_events[0][-1] - run.t_events[0][-3]
    signals = 12.5 * run.y + [[1200], [0]] + np.random.default_rng(0).normal(0, 0.2, run.y.shape)
    marks = str.maketrans(",.", ".,")
    rows = [
        "".join(f"{cell:,.2f};" for cell in row).translate(marks)
        for row in zip(time, *signals, strict=True)
    ]
    lines = ["Prüfstand 3;;;", "Zeit [s];Weg [µm];Geschw. [µm/s];", *rows, ";;;"]
    (tmp_path / "rig.csv").write_bytes("\r\n".join(lines).encode("cp1252"))

    recording = psas.read_recording(tmp_path / "rig.csv")
    fit = psas.identify(recording)
    stage = ct.ss([[0, 1], [-4, -0.4]], np.eye(2), np.eye(2), 0)
    with pytest.warns(psas.PsasWarning, match="actuators' gain"):
        figures = integrated(psas.realize(fit, stage), [1210, 0], 5)
    assert figures[0] == pytest.approx(period, rel=1e-3)
    assert figures[1:] == pytest.approx((25, 1200), abs=3)
    warnings.filterwarnings(
        "ignore", "an error of 10 %"
    )  # At this offset, fixed gains are fragile.

    with pytest.raises(psas.InfeasibleError, match="use synthesize") as refusal:
        psas.realize(fit, stage[0, 1])
    advice = {
        name: float(value) for name, value in re.findall(r"(\w+)=([^,]+)", str(refusal.value))
    }
    design = psas.synthesize(stage[0, 1], **advice)
    assert integrated(design, [1210, 0], 10) == pytest.approx(figures, rel=1e-4)

    with pytest.warns(psas.PsasWarning, match="not its outputs.*Weg"):
        psas.realize(psas.identify(recording, modes=4), stage)


def test_gains_that_hang_on_an_exact_loop_gain_draw_a_warning():
    stage = ct.ss([[0, 1], [-4, -0.4]], np.eye(2), np.eye(2), 0)
    slow = psas.design_from_amplitudes((1, 2), period=3000)
    with pytest.warns(psas.PsasWarning, match="loop gain"):
        design = psas.realize(slow, stage)
    slightly_off = [ct.ss(stage.A, gain * stage.B, stage.C, 0) for gain in (0.999, 1.001)]
    assert not np.allclose(psas.robustness(design, slightly_off).period, 3000, rtol=0.05)
