import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import psas_control as psas
from psas_control.simulation.digital import sampled
from tests.controllers.loops import (
    CONTROLLERS,
    leaky_spring,
    observer,
    plain_loop,
    surface_controller,
)
from tests.plants import spring

DT, START = 0.04, np.array([0.3, -0.1])


def respond(controller, timepts, start=START, **options):
    return psas.sampled_response(leaky_spring(), controller, timepts, start, dt=DT, **options)


@pytest.mark.parametrize("kind", ["surface", "hysteresis", "regions"])
@pytest.mark.parametrize("lag", [0, 3])
def test_matches_a_plain_loop(kind, lag):
    plant, controller = leaky_spring(), CONTROLLERS[kind]()
    response = respond(controller, np.linspace(0, 20, 501), delay=lag * DT, input_limit=1.5)
    states, inputs = plain_loop(plant, controller, START, DT, 501, limit=1.5, lag=lag)
    assert_allclose(response.states, states, atol=1e-12)
    assert_allclose(response.controls, inputs, atol=1e-12)
    assert_allclose(response.y, plant.C @ states + plant.D @ inputs, atol=1e-12)
    switches = np.flatnonzero(np.diff(response.modes)) + 1
    assert len(switches) > 5
    assert_allclose(response.switch_times, switches * DT)
    assert_array_equal(response.switch_states, response.states.T[switches])
    assert_array_equal(response.switch_modes, response.modes[switches])


@pytest.mark.parametrize("kind", [kind for kind in CONTROLLERS if "observer" in kind])
def test_observer_matches_interconnect(kind):
    controller, times = CONTROLLERS[kind](), np.arange(200) * DT
    parts = [ct.c2d(leaky_spring(), DT), controller.sample(DT, input_limit=1.5)]
    loop = ct.interconnect(parts, inplist=[], outlist="y", check_unused=False)
    theirs = ct.input_output_response(loop, times, 0, [START, [0] * parts[1].nstates])
    ours = respond(controller, times, input_limit=1.5)
    assert_allclose(ours.states, theirs.states[:4], atol=1e-12)
    assert_allclose(ours.y, theirs.y, atol=1e-12)


def test_saturation_does_not_disturb_the_estimate():
    response = respond(observer(), np.arange(300) * DT, [*START, *START], input_limit=0.5)
    assert np.abs(response.controls).max() == 0.5
    assert_allclose(response.states[2:], response.states[:2], atol=1e-13)


@pytest.mark.parametrize("delay", [0, 0.37 * DT, 2.6 * DT])
def test_exact_between_samples(delay):
    plant, controller = leaky_spring(), surface_controller()
    times = np.append(0, np.sort(np.random.default_rng(0).uniform(0, 2, 30)))
    samples = np.arange(51) * DT
    events = sorted(
        [(t, 0) for t in samples] + [(t + delay, 1) for t in samples] + [(t, 2) for t in times]
    )
    x, u, now, queue, wanted = START, np.zeros(1), 0, [], []
    for t, kind in events:
        if t > now:
            options = {"args": (u,), "method": "DOP853", "rtol": 1e-13, "atol": 1e-14}
            x, now = solve_ivp(plant.dynamics, (now, t), x, **options).y[:, -1], t
        if kind == 0:
            queue.append(controller.output(0, [], x))
        elif kind == 1:
            u = queue.pop(0)
        else:
            wanted.append(plant.output(0, x, u))
    assert_allclose(respond(controller, times, delay=delay).y.T, wanted, atol=1e-11)


def test_grid_start_and_batches_have_no_effect(monkeypatch):
    options = {"delay": 1.5 * DT, "noise": 0.05, "seed": 3}
    controller = CONTROLLERS["observer with hysteresis"]()
    whole = respond(controller, np.linspace(0, 20, 1001), **options)
    monkeypatch.setattr(sampled, "BATCH", 7)
    part = respond(controller, 1000.1 + whole.time[[0, 1, 333, 500]], **options)
    assert_allclose(part.states, whole.states[:, [0, 1, 333, 500]], atol=1e-11)
    assert_array_equal(part.controls, whole.controls[:, [0, 1, 333, 500]])
    assert_allclose(part.switch_times - 1000.1, whole.switch_times[whole.switch_times <= 10])


def test_noise_and_quantization_reach_the_controller():
    reader = psas.SwitchingController([[0, 1], [0, 1]], [0, 0], ([1, 0], 0))
    deaf, times = ct.ss(np.zeros((2, 2)), [[0], [0]], [[1, 0]], 0), np.arange(20_000.0)

    def seen(**options):
        return psas.sampled_response(deaf, reader, times, [0, 0.37], dt=1, **options).controls[0]

    noisy = seen(noise=[5, 0.1], seed=1)
    assert (noisy.mean(), noisy.std()) == pytest.approx((0.37, 0.1), rel=0.02)
    assert not np.array_equal(noisy, seen(noise=[5, 0.1], seed=2))
    assert set(seen(quantization=[0, 0.25])) == {0.25}
    assert_array_equal(seen(noise=[5, 0.1], quantization=0.25, seed=1), np.rint(noisy * 4) / 4)


@pytest.mark.parametrize("final", [1e-9, 0.3, 7.01, 400])
def test_final_time_gives_a_grid(final):
    times = respond(surface_controller(), final).time
    assert (times[0], times[-1]) == (0, final) and len(times) > 1000 and np.diff(times).min() > 0


def test_initial_mode_holds_inside_the_band():
    modes = [respond(surface_controller(0.2), 1, 0, initial_mode=m).modes[0] for m in (None, 0, 1)]
    assert modes == [0, 0, 1]


def test_divergence_stops_with_the_run_so_far():
    plant = ct.ss([[0, 1], [100, 0]], [[0], [1]], [[1, 0]], 0)
    with pytest.raises(psas.SimulationError, match="diverges") as caught:
        psas.sampled_response(plant, surface_controller(), 1000, [1, 0], dt=DT, input_limit=1)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.time == pytest.approx(np.log(1e290 / 5) / 10, abs=0.1)
    assert np.isfinite(error.response.states).all() and not error.response.success


@pytest.mark.parametrize("start, time", [([0, 1], 0.2), ([1, 0], 0)])
def test_leaving_the_regions(start, time):
    controller = psas.SwitchingController([[4, 0.4]], [0], regions=[([1, 0], 0.19)])
    with pytest.raises(psas.SimulationError, match="outside every region") as caught:
        psas.sampled_response(spring(), controller, 5, start, dt=DT)
    assert caught.value.time == pytest.approx(time)
    assert_array_equal(caught.value.response.states[:, 0], start)


def test_max_switches():
    with pytest.raises(psas.SimulationError, match="max_switches = 3") as caught:
        respond(surface_controller(), 20, max_switches=3)
    assert caught.value.time == respond(surface_controller(), 20).switch_times[3]
    assert len(caught.value.response.switch_times) == 3


@pytest.mark.parametrize(
    "options, message",
    [
        ({"delay": -1}, "delay must be zero or positive"),
        ({"delay": 1e9}, "the delay is"),
        ({"noise": -1}, "noise must be"),
        ({"noise": [1, 2, 3]}, "for the measurements"),
        ({"quantization": np.nan}, "NaN"),
        ({"timepts": 1e12}, "units of dt"),
        ({"start": [1, 2, 3]}, "initial_state"),
        ({"initial_mode": 2}, "below 2"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        respond(surface_controller(), **({"timepts": 1} | options))
