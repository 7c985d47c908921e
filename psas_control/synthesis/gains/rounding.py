"""The refusal of a design that exists on paper, but not in floating point."""

from psas_control.base.errors import InfeasibleError


class IllConditionedError(InfeasibleError):
    """Tells the search that another choice of poles may still work. Users never see this class."""

    @classmethod
    def showing(cls, symptom: str) -> "IllConditionedError":
        return cls(
            f"no reliable design was found: {symptom}. The gains are too sensitive to rounding, "
            "as when the input barely reaches a pole that has to move, or the period is far from "
            "the plant's own time scales; reduce the model, add an input, or change the period, "
            "the poles or dt"
        )
