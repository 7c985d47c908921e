"""The verdict on global stability, and the conditions behind it."""

import math
from dataclasses import dataclass, replace

from psas_control.base.report import Report, Section

LEAST_MARGIN = 1e-12  # A smaller margin is within rounding of zero.


@dataclass(frozen=True)
class Condition:
    """One hypothesis of a theorem, tested on the matrices.

    Attributes
    ----------
    name : str
    verdict : bool or None
        None if the margin is within rounding of zero, or the condition has no meaning here.
    margin : float
        Between -1 and 1, and positive where the condition holds; NaN where it has no meaning.
    required : bool
        Whether the proof needs this condition. If False, the condition is needed only by Hanke and
        Stursberg's Theorem 1.
    detail : str
        The figures behind the margin.
    """

    name: str
    verdict: bool | None
    margin: float
    required: bool = True
    detail: str = ""


def positive(
    name: str,
    value: float,
    scale: float,
    noise: float = 0.0,
    *,
    required: bool = True,
    detail: str = "",
) -> Condition:
    """Return the condition ``value > 0``, where `noise` bounds the error in `value`.

    The condition's margin is ``value / scale``, clipped to between -1 and 1.
    """
    # Without a scale the margin is zero, but a value of NaN stays NaN.
    margin = float(value) / float(scale) if scale else 0.0 * float(value)
    if abs(margin) > 1:
        margin = math.copysign(1, margin)
    if math.isnan(margin):
        detail = ""
    is_clear = abs(margin) > LEAST_MARGIN and abs(value) > noise
    verdict = margin > 0 if is_clear else None
    return Condition(name, verdict, margin, required, detail)


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Report):
    """The verdict of `certify` on whether every run converges to one limit cycle, with its reason.

    Attributes
    ----------
    globally_stable : bool or None
        True if convergence is proved, False if it is disproved, and None if it is undecided.
    reason : str
        The proof, the counterexample, or why neither was found.
    conditions : tuple of Condition
        Each has a ``name``, a ``verdict``, a dimensionless ``margin`` and a ``detail``. The proof
        needs the conditions marked ``required``. The other conditions come from Theorem 1 of Hanke
        and Stursberg.
    theorem : str or None
        The theorem behind the verdict. ``"planar"``, ``"structural"``, ``"Lyapunov"`` and
        ``"cascade"`` are Theorems A to D of docs/theory.md. ``"linear"`` means a stable sampled
        loop that is driven by the controller's own signal generator. The value is None if the
        verdict is undecided or comes from a counterexample.
    rigorous : bool
        Whether every rounding error is bounded, so that the verdict is exact for the stored
        numbers.
    """

    globally_stable: bool | None
    reason: str
    conditions: tuple[Condition, ...] = ()
    theorem: str | None = None
    rigorous: bool = False

    def __bool__(self) -> bool:
        """Return whether global stability is proved, so that ``if certify(sys):`` is safe."""
        return self.globally_stable is True

    def _describe(self) -> tuple[str, list[Section]]:
        verdicts = {True: "globally stable", False: "not globally stable", None: "undecided"}
        words = {True: "yes", False: "no", None: "unclear"}
        captions = {True: "Conditions of the proof", False: "The paper's Theorem 1 also asks"}
        lines = [self.reason]
        if self.theorem:
            rounding = "with rounding bounded" if self.rigorous else "in floating point"
            lines.append(f"By the {self.theorem} theorem, checked {rounding}.")
        sections = [Section([(line,) for line in lines])]
        for required, caption in captions.items():
            rows = [
                (each.name, words[each.verdict], f"{each.margin:.3g}", each.detail)
                for each in self.conditions
                if each.required is required
            ]
            if rows:
                sections.append(Section(list(rows), ("condition", "holds", "margin", ""), caption))
        return f"Certificate: {verdicts[self.globally_stable]}", sections


BY_SIMULATION = Certificate(
    None,
    "undecided: a loop under trims, or around a nonlinear plant, is checked by simulation alone",
)


def without_sampling(certificate: Certificate) -> Certificate:
    """Return `certificate` with a note, added to its reason, that the verdict ignores sampling."""
    reason = f"{certificate.reason}. That is for the gains without sampling, not the sampled loop"
    return replace(certificate, reason=reason)
