import shutil
import subprocess

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psas_control as psas
from tests.controllers.loops import CONTROLLERS, leaky_spring, observer, surface_controller
from tests.plants import FIVE_PLANTS, spring

COMPILER = next(filter(None, map(shutil.which, ["cc", "gcc", "clang"])), None)
FLAGS = "-std=c99 -Wall -Wextra -Werror -pedantic -Wconversion -Wshadow -Wdouble-promotion"
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="no C compiler (cc, gcc or clang)")

LOOP = """
#include <stdio.h>
#include "osc.h"
int main(void) {
    static const double F[][N + M] = %s, G[][N + M] = %s;
    double x[N + M] = %s, next[N];
    osc_real y[osc_MEASUREMENTS], u[osc_INPUTS];
    osc_state state;
    osc_init(&state);
    for (int k = 0; k < COUNT; ++k) {
        for (int i = 0; i < osc_MEASUREMENTS; ++i) {
            double sum = 0;
            for (int j = 0; j < N + M; ++j) sum += G[i][j] * x[j];
            y[i] = (osc_real)sum;
        }
        printf("%%d", osc_step(&state, y, u));
        for (int i = 0; i < M; ++i) x[N + i] = (double)u[i];
        for (int j = 0; j < N + M; ++j) printf(" %%.17g", x[j]);
        printf("\\n");
        for (int i = 0; i < N; ++i) {
            next[i] = 0;
            for (int j = 0; j < N + M; ++j) next[i] += F[i][j] * x[j];
        }
        for (int i = 0; i < N; ++i) x[i] = next[i];
    }
    return 0;
}
"""


def run_c(folder, source):
    (folder / "main.c").write_text(source)
    build = [COMPILER, *FLAGS.split(), "-O2", "main.c", "-o", "main"]
    built = subprocess.run(build, cwd=folder, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return subprocess.run([folder / "main"], capture_output=True, text=True, check=True).stdout


def c_loop(folder, plant, controller, start, dt, count, **options):
    """Return modes, states and inputs of the header against ``ct.c2d`` of the plant."""
    psas.export_c(controller, folder / "osc.h", dt=dt, **options)
    sampled, (n, m) = ct.c2d(plant, dt), plant.B.shape
    sensors = np.eye(n, n + m)
    if isinstance(controller, psas.ObserverController):
        sensors = np.hstack([plant.C, plant.D])[plant.find_outputs(controller.input_labels)]
    tables = [np.hstack([sampled.A, sampled.B]), sensors, np.array(start, dtype=float)]
    braces = [str(table.tolist()).translate(str.maketrans("[]", "{}")) for table in tables]
    source = f"#define N {n}\n#define M {m}\n#define COUNT {count}\n" + LOOP % tuple(braces)
    columns = np.loadtxt(run_c(folder, source).splitlines()).T
    return columns[0], columns[1 : n + 1], columns[n + 1 :]


def assert_header_matches(folder, plant, controller, start, dt, count, **options):
    modes, states, inputs = c_loop(folder, plant, controller, start, dt, count, **options)
    ours = psas.sampled_response(plant, controller, np.arange(count) * dt, start, dt=dt, **options)
    assert len(ours.switch_times) >= 190
    assert_array_equal(modes, ours.modes)
    assert_allclose(states, ours.states[: plant.nstates], rtol=0, atol=1e-9)
    assert_allclose(inputs, ours.controls, rtol=0, atol=1e-9)
    return max(
        np.abs(states - ours.states[: plant.nstates]).max(), np.abs(inputs - ours.controls).max()
    )


@needs_compiler
@pytest.mark.parametrize("kind", CONTROLLERS)
def test_compiled_header_matches_sampled_response(tmp_path, kind):
    controller = CONTROLLERS[kind]()
    options = {"input_limit": (-1.2, 1.5)}
    assert_header_matches(tmp_path, leaky_spring(), controller, [1, 0], 0.04, 8000, **options)


@needs_compiler
@pytest.mark.parametrize("plant", FIVE_PLANTS)
def test_compiled_designs_for_100_periods(tmp_path, plant):
    design = psas.synthesize(plant(), period=2, amplitude=0.5, dt=0.04)
    for each in (design, psas.output_feedback(design)):
        start = np.full(plant().nstates, 0.1)
        error = assert_header_matches(tmp_path, plant(), each.controller, start, 0.04, 5001)
        print(f"{plant.__name__}, {type(each.controller).__name__}: {error:.1e}")


@needs_compiler
def test_compiled_header_with_two_inputs(tmp_path):
    plant = ct.ss([[0, 1], [-4, -0.4]], [[0, 0.3], [1, 0]], np.eye(2), [[0, 0.1], [0.2, 0]])
    gains = [[[0, -1], [-1, 0]], [[0.1, -1], [-2, 0]]]
    feedback = psas.SwitchingController(gains, [[-2, 0.1], [2, 0]], ([-0.8, 1], 0))
    controller = psas.ObserverController(plant, feedback, [[5, 1], [-2, 4]])
    assert_header_matches(tmp_path, plant, controller, [1, 0], 0.04, 8000, input_limit=[np.inf, 1])


@needs_compiler
@pytest.mark.parametrize("kind", ["regions", "observer with hysteresis"])
def test_compiled_float_header(tmp_path, kind):
    arguments = (leaky_spring(), CONTROLLERS[kind]())
    *_, inputs = c_loop(tmp_path, *arguments, [1, 0], 0.04, 500, input_limit=1.1, precision="float")
    ours = psas.sampled_response(
        *arguments, np.arange(500) * 0.04, [1, 0], dt=0.04, input_limit=1.1
    )
    assert_allclose(inputs, ours.controls, atol=1e-5)
    assert "osc_DT 0.04f" in (tmp_path / "osc.h").read_text()
    assert np.abs(inputs).max() <= 1.1 and "double" not in (tmp_path / "osc.h").read_text()


@needs_compiler
def test_compiled_headers_share_a_file_whatever_their_labels(tmp_path):
    labels = ["*/ #error out /*", "a??/\n#error\\", "θ\u202e\0$name\ud800" + "x" * 5000]
    odd = psas.SwitchingController(
        np.full((1, 3), 5e-324),
        [-0.0],
        regions=[(np.zeros((0, 3)), [])],
        inputs=labels,
        outputs="/",
    )
    for file, name, controller in [("a", "osc", odd), ("b", "OSC", observer())]:
        psas.export_c(controller, tmp_path / f"{file}.h", dt=0.5, name=name)
    psas.export_c(surface_controller(), tmp_path / "2 unused.h", dt=1, precision="float")
    includes = "".join(f'#include "{file}.h"\n' for file in ["a", "b", "a", "2 unused"])
    main = """#include <stdio.h>
        int main(void) { printf("%d %d %g", osc_MEASUREMENTS, OSC_MEASUREMENTS, osc_DT); }
    """
    assert run_c(tmp_path, includes + main) == "3 1 0.5"
    assert "controller_2_unused_step" in (tmp_path / "2 unused.h").read_text()


@needs_compiler
def test_compiled_header_survives_a_bad_measurement(tmp_path):
    psas.export_c(surface_controller(), tmp_path / "full.h", dt=0.1)
    psas.export_c(observer(), tmp_path / "part.h", dt=0.1)
    source = """#include <math.h>
        #include <stdio.h>
        #include "full.h"
        #include "part.h"
        int main(void) {
            const double y[4][2] = {{1, 0}, {(double)NAN, 0}, {HUGE_VAL, 0}, {-1, 0}};
            double u, v;
            full_state full;
            part_state part;
            full_init(&full);
            part_init(&part);
            for (int k = 0; k < 4; ++k) {
                int first = full_step(&full, y[k], &u), second = part_step(&part, y[k], &v);
                printf("%d %g %d %g\\n", first, u, second, v);
            }
        }
    """
    first, u, second, v = np.loadtxt(run_c(tmp_path, source).splitlines()).T
    assert first.tolist() == [0, -1, -1, 1] and u.tolist() == [-1.9, -1.9, -1.9, 1.9]
    assert (second < 0).tolist() == [False, True, True, False] and np.isfinite(v).all()


@pytest.mark.parametrize(
    "name", ["", "2x", "a b", "a-b", "a\n", "é", "int", "bool", "_Osc", "x" * 41, "a;/*"]
)
def test_bad_names(tmp_path, name):
    with pytest.raises(ValueError, match="identifier"):
        psas.export_c(surface_controller(), tmp_path / "a.h", dt=1, name=name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("size, message", [(1e39, "overflows float"), (1e-39, "underflows float")])
def test_constants_beyond_float(tmp_path, size, message):
    controller = psas.SwitchingController(np.full((2, 2), size), [0, 1], ([1, 0], 0))
    with pytest.raises(ValueError, match=message):
        psas.export_c(controller, tmp_path / "a.h", dt=1, precision="float")
    psas.export_c(controller, tmp_path / "a.h", dt=1)
    assert repr(size) in (tmp_path / "a.h").read_text()


def test_negligible_constant_becomes_zero(tmp_path):
    controller = psas.SwitchingController([[1, 1e-60]] * 2, [0, 1], ([1, 0], 0))
    with pytest.warns(psas.PsasWarning, match="written as 0"):
        psas.export_c(controller, tmp_path / "a.h", dt=1, precision="float")
    assert "e-60" not in (tmp_path / "a.h").read_text()


def test_bad_precision(tmp_path):
    with pytest.raises(ValueError, match="precision"):
        psas.export_c(surface_controller(), tmp_path / "a.h", dt=1, precision="half")


def test_another_dt_than_the_designs(tmp_path):
    design = psas.synthesize(spring(), period=2, amplitude=0.5, dt=0.04)
    with pytest.warns(psas.PsasWarning, match="corrected for dt = 0.04"):
        psas.export_c(design, tmp_path / "a.h", dt=0.01)
