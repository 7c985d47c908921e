"""What no plant file may ask for, whatever its format."""

import re

MOST_STATES = 1000
_SAMPLE_TIME = re.compile(r"dt|[Tt]s|TS|(?i:tsam|sampl(?:e|ing)_?(?:time|period|interval))")
_DELAY = re.compile(
    r"(?:input|output|io|internal|transport|time)?_?delay(?:s|matrix)?|dead_?time", re.IGNORECASE
)


def refusal_for(name: str, cited: str) -> str | None:
    """Return a message that explains why the setting `name` must be zero, or None if it need not.

    A plant file may not have a sampling time, a delay or an offset. The message calls the setting
    `cited`.
    """
    if _SAMPLE_TIME.fullmatch(name):
        return (
            f"{cited} is not 0, so the plant may be discrete-time; give the continuous-time "
            f"model without {name}, and the controller's sampling time as --dt"
        )
    if _DELAY.fullmatch(name):
        return (
            f"{cited} is not 0, and no design can be made for a plant with a delay; replace the "
            "delay by a Padé approximation, as pade does"
        )
    if name == "Offsets":
        return f"{cited} is not 0, and is not read; give x, u and y at rest as operating_point"
    return None
