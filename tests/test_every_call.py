"""Every public call, crossed with every kind of design: no part of a loop is dropped in silence."""

import inspect
import warnings
from functools import cache

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests import machines
from tests.plants import spring

ASKED = {"period": 2, "amplitude": 0.5}
DT = 0.01
GENERATOR = {"regulate": True, "rhythm": "controller"}


def sine(phase):
    return 0.5 * np.sin(2 * np.pi * phase)


# How each kind is made, and what its continuous system leaves out.
KINDS = {
    "fixed": (lambda: psas.synthesize(spring(), **ASKED), ""),
    "observer": (lambda: psas.output_feedback(design_of("fixed")), ""),
    "generator": (lambda: psas.synthesize(spring(), **ASKED, **GENERATOR), ""),
    "waveform": (lambda: psas.synthesize_waveform(spring(), sine, period=2), ""),
    "sampled": (lambda: psas.synthesize(spring(), **ASKED, dt=DT), "sampling"),
    "sampled on/off": (
        lambda: psas.synthesize_on_off(spring(), [2, -2], period=2, dt=DT),
        "sampling",
    ),
    "sampled generator": (
        lambda: psas.synthesize(spring(), **ASKED, **GENERATOR, dt=DT),
        "sampling",
    ),
    "trims and observer": (
        lambda: psas.output_feedback(psas.synthesize(spring(), **ASKED, dt=DT, regulate=True)),
        "sampling and trims",
    ),
    "nonlinear": (lambda: psas.synthesize(machines.duffing(), **ASKED), "nonlinear plant"),
}


@cache
def design_of(kind):
    with warnings.catch_warnings(action="ignore", category=psas.PsasWarning):
        return KINDS[kind][0]()


def start_of(design):
    return design.cycle.states(0.3)[:, 0]


def push_on(design):
    return np.eye(design.system.nstates)[:1] * 0.01


def actuated(design):
    return ct.ss(*[np.eye(design.system.nstates)] * 3, 0)


# The calls that work on a continuous system.
ON_THE_SYSTEM = {
    "amplitude_plot": lambda d: psas.amplitude_plot(d),
    "asymptotic_phase": lambda d: psas.asymptotic_phase(d, start_of(d), initial_mode=0),
    "closed_loop": lambda d: psas.closed_loop(spring(), d),
    "continue_cycle": lambda d: psas.continue_cycle(lambda p: d, 0, 1, max_steps=9, progress=False),
    "couple": lambda d: psas.couple(d, [[0, 1], [1, 0]], push_on(d), through="inputs"),
    "design_pattern": lambda d: psas.design_pattern(d, [0, 0.5], trials=0),
    "ensemble_response": lambda d: psas.ensemble_response(d, 1, initial_states=[start_of(d)]),
    "entrainment": lambda d: psas.entrainment(d),
    "find_basins": lambda d: psas.find_basins(d, [start_of(d)], progress=False),
    "find_limit_cycle": lambda d: psas.find_limit_cycle(d, start_of(d), initial_mode=0),
    "find_limit_cycles": lambda d: psas.find_limit_cycles(d, starts=0),
    "forced": lambda d: psas.forced(d, 0.1, period=2),
    "interaction_function": lambda d: psas.interaction_function(d, push_on(d), through="inputs"),
    "isochrons": lambda d: psas.isochrons(d, 1),
    "kick_response": lambda d: psas.kick_response(d, times=[0.3], impulse=0.01),
    "phase_portrait_plot": lambda d: psas.phase_portrait_plot(d, background=False),
    "phase_response": lambda d: psas.phase_response(d),
    "realize": lambda d: psas.realize(d, actuated(d)),
    "return_map_plot": lambda d: psas.return_map_plot(d),
    "switching_response": lambda d: psas.switching_response(d, 1),
    "synthesize_waveform": lambda d: psas.synthesize_waveform(spring(), d, tolerance=0.1),
}
# These have a test of their own below, or in the file that is named.
OTHER_TAKERS = {
    "certify",
    "cycle_margins",
    "design_plot",  # tests/plotting/studies/test_design.py
    "export_c",
    "output_feedback",
    "region_of_attraction",
    "robustness",
    "sampled_response",
    "save",
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def first_warning(call, *arguments, **options):
    """Return the first warning that speaks of the design's system, and end the call there."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", psas.PsasWarning)
        warnings.filterwarnings("error", ".*design.system", psas.PsasWarning)
        try:
            call(*arguments, **options)
        except psas.PsasWarning as warning:
            return str(warning)
    return ""


@pytest.mark.parametrize("name", ON_THE_SYSTEM)
@pytest.mark.parametrize("kind", [kind for kind in KINDS if KINDS[kind][1]])
def test_a_call_on_the_system_says_what_it_leaves_out(kind, name):
    warning = first_warning(ON_THE_SYSTEM[name], design_of(kind))
    assert f"the design's {KINDS[kind][1]}," in warning and "sampled_response" in warning


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_THE_SYSTEM)
@pytest.mark.parametrize("kind", [kind for kind in KINDS if not KINDS[kind][1]])
def test_a_call_on_a_whole_loop_works_or_names_a_remedy(kind, name):
    try:
        assert first_warning(ON_THE_SYSTEM[name], design_of(kind)) == ""
    except (psas.PsasError, TypeError, ValueError) as refusal:
        assert kind != "fixed" and "; " in str(refusal)


FUNCTIONS = {name for name in psas.__all__ if inspect.isfunction(getattr(psas, name))}


@pytest.mark.parametrize("name", sorted(FUNCTIONS - ON_THE_SYSTEM.keys() - OTHER_TAKERS))
def test_no_other_call_takes_a_design(name):
    call = getattr(psas, name)
    needed = [p for p in inspect.signature(call).parameters.values() if p.default is p.empty]
    others = {p.name: 1 for p in needed[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    with pytest.raises((TypeError, ValueError)):
        call(design_of("fixed"), **others)


@every_kind
@pytest.mark.slow
def test_a_run_of_the_design_has_its_figures(kind):
    design = design_of(kind)
    dt = design.specification.dt or 0.001
    times = np.append(0, np.arange(90, 100, dt))
    y = psas.sampled_response(design.plant, design, times, dt=dt).y[0, 1:]
    found = psas.robustness(design, [design.plant])
    assert machines.figures(y, dt)[:2] == pytest.approx((design.period, design.amplitude), rel=0.02)
    assert found.period[0] == pytest.approx(design.period, rel=1e-3)
    assert found.amplitude[0] == pytest.approx(design.amplitude, rel=1e-3)


@every_kind
def test_a_file_and_an_observer_keep_every_part(kind, tmp_path):
    design = design_of(kind)
    psas.save(design, tmp_path / "design.json")
    with warnings.catch_warnings(action="ignore", category=psas.PsasWarning):
        others = psas.load(tmp_path / "design.json"), psas.output_feedback(design)
    for other in others:
        assert other.specification == design.specification and other.rhythm == design.rhythm
        assert other.amplitude == pytest.approx(design.amplitude, rel=0.02)


@every_kind
def test_a_proof_is_claimed_only_for_the_loop_that_it_covers(kind):
    design, left_out = design_of(kind), KINDS[kind][1]
    if left_out == "sampling":
        with pytest.warns(psas.PsasWarning, match="leaves out the design's sampling"):
            certificate = psas.certify(design, search=False)
        assert "without sampling" in certificate.reason
        assert "without sampling" in design.certificate.reason
    else:
        assert psas.certify(design).globally_stable is (None if left_out else True)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "sampling" in KINDS[kind][1]])
def test_another_dt_draws_a_warning(kind, tmp_path):
    design = design_of(kind)
    with pytest.warns(psas.PsasWarning, match=r"corrected for dt = 0\.01"):
        psas.sampled_response(spring(), design, 1, dt=0.05)
    with pytest.warns(psas.PsasWarning, match=r"corrected for dt = 0\.01"):
        psas.export_c(design, tmp_path / "swing.h", dt=0.05)


def test_margins_of_a_linear_model_say_so():
    assert "nonlinear plant" in first_warning(psas.cycle_margins, design_of("nonlinear"))
    sampled = psas.synthesize(machines.duffing(), **ASKED, dt=0.02)
    with pytest.warns(psas.PsasWarning, match="the linear model's"):
        psas.cycle_margins(sampled)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("fixed", "observer")])
def test_a_region_is_refused_or_says_that_it_leaves_out_sampling(kind):
    design = design_of(kind)
    if kind in ("sampled", "sampled on/off"):
        with pytest.warns(psas.PsasWarning, match="without sampling"):
            psas.region_of_attraction(design, input_limit=20)
    else:
        with pytest.raises(ValueError, match="sampled_response"):
            psas.region_of_attraction(design, input_limit=20)
