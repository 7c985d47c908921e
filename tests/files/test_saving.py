import json
import os
import stat
from pathlib import Path

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from psas_control.files import json_file
from tests.controllers.loops import CONTROLLERS, leaky_spring
from tests.plants import PAPER_PERIOD, cart_pendulum, paper_system, spring

# These files stand for those that users have saved. They are never written again.
VERSION_1 = Path(__file__).with_name("version_1")
AWKWARD = [-0.0, 5e-324, 2.2250738585072014e-308, 0.1 + 0.2, 1.7976931348623157e308, -1e22]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.json"


def reloaded(obj, path):
    psas.save(obj, path)
    return psas.load(path)


def edited(kind, path, edit):
    record = json.loads((VERSION_1 / f"{kind}.json").read_text())
    edit(record[record["kind"]])
    path.write_text(json.dumps(record))
    return path


def bits(obj):
    arrays = [array for region in obj.regions for array in region]
    if isinstance(obj, psas.SwitchingSystem):
        arrays += [array for mode in obj.modes for array in vars(mode).values()]
    else:
        arrays += [obj.K, obj.d, getattr(obj, "L", np.zeros(0))]
    names = [obj.name, obj.state_labels, obj.input_labels, obj.output_labels]
    return [type(obj), obj.hysteresis, *names, *((a.shape, a.tobytes()) for a in arrays)]


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_controllers_and_loops_come_back_bit_for_bit(kind, path):
    controller = CONTROLLERS[kind]()
    for obj in (controller, psas.closed_loop(leaky_spring(), controller)):
        assert bits(reloaded(obj, path)) == bits(obj)


def test_awkward_numbers_and_names(path):
    A, b = np.reshape(AWKWARD[:4], (2, 2)), AWKWARD[4:]
    states = ['θ "\\\n', "\ud800"]
    for rule in ({"surface": ([5e-324, -0.0], -0.0)}, {"regions": [(np.zeros((0, 2)), [])]}):
        modes = [(A, b)] * (1 + ("surface" in rule))
        system = psas.switching_system(modes, **rule, states=states, name="Ω")
        assert bits(reloaded(system, path)) == bits(system)
    assert "θ" in path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "make",
    [
        lambda: psas.synthesize(cart_pendulum(), period=2, amplitude=0.1, duty=0.4, offset=0.3),
        lambda: psas.output_feedback(psas.synthesize(spring(), period=2, amplitude=1)),
        lambda: psas.synthesize(spring(), period=2, amplitude=1, dt=0.04, max_input=9),
        lambda: psas.realize(
            paper_system(), [ct.ss(-k * np.eye(2), np.eye(2), [1, 0], 0) for k in (1, 2)]
        ),
    ],
)
@pytest.mark.filterwarnings("error", "ignore:an error of 10 %")
def test_designs(make, path):
    design = make()
    loaded = reloaded(design, path)
    text = path.read_text()
    assert bits(loaded.controller) == bits(design.controller)
    assert bits(loaded.system)[3:] == bits(design.system)[3:]
    assert loaded.specification == design.specification
    assert (loaded.period, loaded.amplitude) == (design.period, design.amplitude)
    psas.save(loaded, path)
    assert path.read_text() == text
    assert loaded.certificate.globally_stable is True and "stable" not in text


def test_network(path):
    network = psas.load(VERSION_1 / "network.json")
    x = np.array([1, 2, -3, 4])
    uncoupled = np.append(*(paper_system().dynamics(0, part, []) for part in (x[:2], x[2:])))
    assert_allclose(network.dynamics(0, x, []), uncoupled + 0.1 * (np.roll(x, 2) - x))
    assert (
        reloaded(network, path).dynamics(0, x, []).tolist() == network.dynamics(0, x, []).tolist()
    )


def test_network_with_links_and_biases_on_its_inputs(path):
    random = np.random.default_rng(0)
    part = psas.relay_feedback(spring())
    links = random.normal(size=(4, 4)), random.normal(size=(2, 4))
    network = psas.Network([part, part], *links, state_bias=[1, 2, 3, 4], input_bias=[5, 6])
    point = (0, random.normal(size=4), [0, 0])
    assert reloaded(network, path).dynamics(*point).tolist() == network.dynamics(*point).tolist()


@pytest.mark.filterwarnings("error")
def test_version_1_files_still_load():
    loaded = {file.stem: psas.load(file) for file in VERSION_1.glob("*.json")}
    assert psas.find_limit_cycle(loaded["system"]).period == pytest.approx(PAPER_PERIOD, rel=1e-12)
    assert loaded["controller"].output(0, [], [0, 1]) == [1]
    assert_allclose(loaded["observer"].observer_poles, [-5, -6])
    assert loaded["fit"].period == pytest.approx(PAPER_PERIOD, rel=1e-2)
    for design in (loaded["design"], loaded["design_with_observer"]):
        assert (design.period, design.amplitude) == pytest.approx((2, 0.5))
        assert design.certificate.globally_stable is True


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "period", "amplitude"),
    [
        ("with_trims", 2, 0.5),
        ("with_generator", 2, 0.5),
        ("for_two_outputs", 2, [0.5, 0.25]),
        ("for_a_waveform", 2, 0.5),
        ("on_off", 2 * np.log(2.5 / 1.5), 0.5),
        ("on_a_nonlinear_plant", 2, 0.5),
    ],
)
def test_version_1_designs_of_every_kind_still_oscillate(name, period, amplitude):
    design = psas.load(VERSION_1 / f"design_{name}.json")
    assert design.period == pytest.approx(period, rel=0.005)
    assert design.amplitude == pytest.approx(amplitude, rel=0.02)


@pytest.mark.parametrize(
    ("name", "period", "peak"),
    [
        ("hybrid", np.log(3) / 50 + 0.003, 1),
        ("hybrid_with_dead_time", 2 * np.log(2 * np.e - 1), 1 - 1 / np.e),
        ("hybrid_with_forcing", 2 * np.pi, np.sqrt(2)),
    ],
)
def test_version_1_hybrid_systems_keep_their_cycles(name, period, peak):
    cycle = psas.find_limit_cycle(psas.load(VERSION_1 / f"{name}.json"))
    assert (cycle.period, cycle.output_range[0, 1]) == pytest.approx((period, peak), rel=1e-9)


def test_edited_design_is_measured_anew(path):
    def double(design):
        design["controller"]["d"] = (2 * np.array(design["controller"]["d"])).tolist()

    with pytest.warns(psas.PsasWarning, match="the amplitude is 1, not 0.5"):
        assert psas.load(edited("design", path, double)).amplitude == pytest.approx(1)


def test_edited_limit_is_noticed(path):
    with pytest.warns(psas.PsasWarning, match="peak input"):
        psas.load(edited("design", path, lambda d: d["specification"].update(max_input=[1])))


@pytest.mark.parametrize("near", [None, {"dwell_times": [5, 0.01]}, {"modes": [1, 1]}])
def test_the_hint_at_the_cycle_is_not_trusted(near, path):
    edited("design", path, lambda design: design.update(near=near and design["near"] | near))
    assert psas.load(path).period == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda d: d["controller"].update(d=[[0], [0]]), "no longer oscillates"),
        (lambda d: d["controller"].update(K=[[1e300, 0]] * 2), "out of all proportion"),
        (lambda d: d["controller"].update(K=[[1e100, 0]] * 2), "a pole of size .* proportion"),
        (lambda d: d["controller"].pop("K"), "lacks the entry 'K'"),
        (lambda d: d["controller"].update(hysterisis=1), "unknown entry 'hysterisis'"),
        (lambda d: d["controller"].update(d=[True, 1]), "d holds true"),
        (lambda d: d["controller"].update(d=["1", 1]), "without quotes"),
        (lambda d: d["controller"].update(d=[float("nan"), 1]), "NaN"),
        (lambda d: d["controller"].update(d=[10**400, 1]), "too large"),
        (lambda d: d["controller"].update(K=[[1, 2], [3]]), "unequal length"),
        (lambda d: d["controller"].update(name=3), "name must be text"),
        (lambda d: d["specification"].update(period=-2), "period must be positive"),
        (lambda d: d["specification"].update(offset=1e9), "offset"),
        (lambda d: d["near"].update(modes=[0, 7]), "must be below"),
        (lambda d: d.update(certificate={"globally_stable": True}), "unknown entry"),
    ],
)
def test_damaged_entries(edit, message, path):
    with pytest.raises(psas.FileFormatError, match=rf"saved\.json: .*{message}"):
        psas.load(edited("design", path, edit))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda text: b"", "empty"),
        (lambda text: text[:300], "not valid JSON"),
        (lambda text: b"\x80\x04\x95 pickled", "not UTF-8"),
        (lambda text: text.replace(b"0.75]", b"0.75, ]"), "remove the comma"),
        (lambda text: b"// note\n" + text, "remove the comment"),
        (lambda text: b"[1, 2]", "no entry"),
        (lambda text: b"[" * 100_000, "nested too deeply"),
        (lambda text: text.replace(b'"version": 1', b'"version": 3'), "newer.*upgrade"),
        (lambda text: text.replace(b'"version": 1', b'"version": true'), "whole number"),
        (lambda text: text.replace(b'"kind": "system"', b'"kind": []'), "kind must be"),
        (lambda text: text.replace(b'"offset"', b'"offset": 1, "offset"'), "2 times"),
        (lambda text: text.replace(b"paper", b"caf\xe9"), "line 6 is not UTF-8"),
    ],
)
def test_damaged_files(change, message, path):
    path.write_bytes(change((VERSION_1 / "system.json").read_bytes()))
    with pytest.raises(psas.FileFormatError, match=message):
        psas.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_as_editors_save_them(encoding, path):
    original = VERSION_1 / "system.json"
    path.write_text(original.read_text(), encoding=encoding, newline="\r\n")
    assert bits(psas.load(path)) == bits(psas.load(original))


def test_oversized_file(monkeypatch):
    monkeypatch.setattr(json_file, "MAX_BYTES", 100)
    with pytest.raises(psas.FileFormatError, match="larger than"):
        psas.load(VERSION_1 / "system.json")


def test_failed_write_keeps_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    with pytest.raises(TypeError, match="received StateSpace"):
        psas.save(spring(), path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*saved\.json"):
        psas.save(paper_system(), path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_links_and_permissions_survive(path):
    path.touch(0o600)
    link = path.with_name("link.json")
    link.symlink_to(path)
    psas.save(paper_system(), link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600
    assert psas.load(path).nstates == 2
