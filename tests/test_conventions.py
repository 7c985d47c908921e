"""What a python-control user takes for granted, and what a caller's process must not suffer."""

import copy
import dataclasses
import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import control as ct
import loky
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from psas_control.engine import jit
from tests.plants import spring


@pytest.fixture(scope="module")
def design():
    return psas.synthesize(spring(), period=2, amplitude=0.5)


@pytest.fixture(scope="module")
def observed(design):
    return psas.output_feedback(design)


def in_new_process(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True,
        cwd=Path(__file__).parents[1],
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done


def test_a_discrete_default_timebase_changes_nothing(monkeypatch):
    plant = spring()
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", 0.1)
    design = psas.output_feedback(psas.synthesize(plant, period=2, amplitude=0.5, dt=0.05))
    linear = design.system.linearize(1)
    assert [each.dt for each in (design.plant, design.system, design.controller, linear)] == [0] * 4
    assert psas.robustness(design, [design.plant]).amplitude == pytest.approx([0.5], rel=1e-6)


def test_c2d_samples_a_controller(design, observed):
    for controller in (design.controller, observed.controller):
        sampled, own = ct.c2d(controller, 0.1), controller.sample(0.1)
        assert (sampled.dt, sampled.name, sampled.input_labels) == (0.1, own.name, own.input_labels)
        point = 0, np.ones(own.nstates), np.ones(own.ninputs)
        assert sampled.output(*point) == own.output(*point)
    assert ct.c2d(design.controller, 0.1, name="mine", outputs="force").output_labels == ["force"]
    with pytest.raises(ValueError, match="only method"):
        ct.c2d(design.controller, 0.1, "tustin")


@pytest.mark.parametrize("start", [[[1, 0], 0], [np.array([1, 0]), [0, 0]], (1, [0, 0], 0)])
def test_a_start_may_be_given_by_subsystem(observed, start):
    runs = (
        psas.switching_response(observed, 1, 0, start),
        psas.sampled_response(spring(), observed, 1, start, dt=0.1),
    )
    assert [run.x[:, 0].tolist() for run in runs] == [[1, 0, 0, 0]] * 2
    assert psas.find_limit_cycle(observed, start).period == pytest.approx(2)
    with pytest.raises(ValueError, match="length 4"):
        psas.switching_response(observed, 1, 0, [[1, 0], 2])


@pytest.mark.parametrize("position", [-1, -0.003, 0, 0.003, 1])
def test_a_start_on_the_surface_goes_the_way_that_the_controller_sends_it(observed, position):
    plant, times, start = observed.plant, np.linspace(0, 3, 31), [position, 0, 0, 0]
    exact = psas.switching_response(observed, times, 0, start).outputs
    joined = ct.interconnect([plant, observed.controller], inputs=[], outputs=plant.output_labels)
    for loop in (joined, observed.system):
        tight = {"rtol": 1e-10, "atol": 1e-12}
        run = ct.input_output_response(loop, times, 0, start, solve_ivp_kwargs=tight)
        assert_allclose(run.y[0], exact, atol=1e-6)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_as_read_only_as_its_original(observed, copied):
    assert observed.cycle.multipliers.size
    twin, run = copied(observed), copied(psas.switching_response(observed, 1))
    controller, system = twin.controller, twin.system
    arrays = [controller.K, controller.d, controller.L, controller.state_feedback.K, run.modes]
    arrays += [
        controller.surface.normal,
        system.regions[0].H,
        system.modes[0].A,
        twin.cycle.multipliers,
    ]
    assert not any(array.flags.writeable for array in arrays) and run.x.flags.writeable


def test_a_replaced_controller_brings_its_own_loop(design):
    other = psas.synthesize(spring(), period=3, amplitude=0.2)
    changed = dataclasses.replace(design, controller=other.controller)
    assert (changed.period, changed.amplitude) == pytest.approx((3, 0.2))
    gains = design.controller
    resting = psas.SwitchingController(gains.K, -gains.d, gains.surface)
    assert dataclasses.replace(design, controller=resting).certificate.globally_stable is False
    assert design.certificate.globally_stable is True
    with pytest.raises(ValueError, match="replace the controller"):
        dataclasses.replace(design, system=other.system)


def test_multipliers_are_right_or_shown_as_below_rounding():
    rates = np.array([0.1, 1, 10, 20, 50])
    cycle = psas.find_limit_cycle(psas.relay_feedback(ct.zpk([], -rates, rates.prod())))
    mode, normal = cycle.system.modes[0], mpmath.matrix(cycle.system.surface.normal[None].tolist())
    with mpmath.workdps(80):
        speed = mpmath.matrix((mode.A @ cycle.switch_states[1] + mode.b).tolist())
        flow = mpmath.expm(mpmath.matrix(mode.A.tolist()) * cycle.dwell_times[0])
        half = (mpmath.eye(5) - speed * normal / (normal * speed)[0]) * flow
        exact = sorted((float(abs(each) ** 2) for each in mpmath.eig(half)[0]), reverse=True)[:4]
    assert cycle.multipliers == pytest.approx(
        [each * (each > 1e-12) for each in exact], rel=1e-9, abs=0
    )
    assert "and 3 below rounding" in str(cycle)


def test_slides_in_threads_leave_the_warning_filters_alone():
    modes = [([[-1, 2], [-2, -1]], [3, 1]), ([[-2, 1], [-1, -3]], [-3, 2])]
    system, before = psas.switching_system(modes, ([1, 0], 0)), list(warnings.filters)
    assert psas.switching_response(system, 2, 0, [-1, 0]).sliding[-1]
    starts = np.random.default_rng(0).normal(size=(64, 2))
    assert psas.ensemble_response(system, [0, 2], initial_states=starts, workers=4).success.all()
    assert warnings.filters == before


def test_a_sweep_sees_the_present_folder_and_spares_the_callers_pool(tmp_path, monkeypatch):
    own = loky.get_reusable_executor(1)
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "name").write_text(name)
        monkeypatch.chdir(tmp_path / name)
        assert psas.sweep(lambda k: Path("name").read_text(), [0], workers=2).result[0] == name
    assert own.submit(abs, -1).result() == 1
    own.shutdown()


def test_a_sweep_keeps_every_parameter_and_result():
    with pytest.warns(psas.PsasWarning, match="see 'error_'"):
        table = psas.sweep(
            lambda error: {"error": 1 / error, "error_result": 7}, {"error": [2, 0]}, workers=1
        )
    assert table.error.tolist() == [2, 0] and "ZeroDivisionError" in table.error_[1]
    assert (table.error_result_result[0], table.error_result[0]) == (0.5, 7)


@pytest.mark.slow
def test_many_runs_leave_no_thread_and_fix_no_start_method():
    in_new_process("""
import multiprocessing, threading, psas_control as psas
from tests.plants import paper_system
psas.ensemble_response(paper_system(), 1, initial_states=[[1, 1]])
psas.sweep(abs, [1, 2], workers=2)
assert threading.active_count() == 1 and not multiprocessing.active_children()
multiprocessing.set_start_method("spawn")
""")


SMALL_RUNS = """
import control as ct, psas_control as psas
from tests.plants import PAPER_PERIOD, paper_system, spring
gains = psas.SwitchingController([[0, 0]] * 2, [1, -1], ([1, 0], 0))
assert psas.sampled_response(spring(), gains, 5, 1, dt=0.1).switch_times.size
"""


def test_the_engine_runs_as_plain_python():
    more = """
for system in paper_system(), psas.Network([paper_system()] * 2):
    times = psas.switching_response(system, [0, 30], 0, 1).switch_times
    assert abs(times[-1] - times[-1 - system.nstates] - PAPER_PERIOD) < 1e-6
assert psas.ensemble_response(paper_system(), [0, 9], initial_states=[[1, 1]]).success.all()
assert psas.synthesize(spring() * ct.tf(1, [1, 1]), period=2, amplitude=1).certificate
"""
    in_new_process(SMALL_RUNS + more, NUMBA_DISABLE_JIT="1")


@pytest.mark.slow
def test_code_compiles_without_numbas_private_options(tmp_path):
    without = """
import numba
njit = numba.njit
def plain_njit(*args, **options):
    if options.keys() & {"_nrt", "no_rewrites", "no_cpython_wrapper", "no_cfunc_wrapper"}:
        raise KeyError("Unrecognized options")
    return njit(*args, **options)
numba.njit = plain_njit
"""
    done = in_new_process(without + SMALL_RUNS, NUMBA_CACHE_DIR=str(tmp_path))
    assert done.stderr.count("compiling") == 1


@pytest.mark.parametrize("name", ["tolerances.py", "planar.py", "observer.py", "arrays.py"])
def test_the_compiled_cache_follows_each_file_that_compiled_code_reads(name, monkeypatch):
    read = Path.read_bytes
    assert jit._digest() == jit.DIGEST
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path.name == name))
    assert jit._digest() != jit.DIGEST
