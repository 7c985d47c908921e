"""Holds the public names, signatures, attributes and flags, so that a break fails here."""

import inspect
import subprocess
import sys
from pathlib import Path

import psas_control as psas
from psas_control.cli.main import psas as command

RECORD = Path(__file__).with_name("interface.txt")

# Users get every other class as a result, so its constructor is not part of the interface.
CONSTRUCTED = {"Mode", "ObserverController", "Recording", "SwitchingController", "Transition"}
SET_IN_CONSTRUCTOR = {
    "SimulationError": "time response",
    "SwitchingResponse": "modes sliding controls switch_times switch_states switch_modes "
    "switch_oscillators system",
}


def signature(function):
    full = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in full.parameters.values()]
    return str(full.replace(parameters=bare, return_annotation=full.empty))


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("psas_control")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    names |= set(SET_IN_CONSTRUCTOR.get(cls.__name__, "").split())
    for name in sorted(name for name in names if name[0] != "_" or name == "__call__"):
        member = inspect.getattr_static(cls, name, None)
        yield name + (signature(member) if inspect.isfunction(member) else "")


def interface():
    for name in sorted(psas.__all__):
        value = getattr(psas, name)
        yield name + (signature(value) if inspect.isfunction(value) or name in CONSTRUCTED else "")
        if inspect.isclass(value):
            yield from (f"{name}.{member}" for member in members(value))
    for name in command.list_commands(None):
        for parameter in command.get_command(None, name).params:
            yield from (f"psas {name} {flag}" for flag in parameter.opts + parameter.secondary_opts)


def test_the_interface_is_the_recorded_one():
    recorded, present = set(RECORD.read_text().splitlines()), set(interface())
    assert not recorded - present, "a released name or signature changed"
    assert not present - recorded, "record what is new: python -m tests.test_interface"


def test_help_does_not_import_python_control():
    code = (
        "import sys; from psas_control.cli.main import main; main(['--help']); "
        "sys.exit('control' in sys.modules or 'numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in interface()))
