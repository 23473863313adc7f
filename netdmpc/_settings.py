"""The `[solver]` table, shared by the project file and the Python API."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from netdmpc._errors import InputError, suggestion


class Table(BaseModel):
    """A table of settings that refuses unknown keys and does not coerce types."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some keys changed."""
        for key in changes:
            if key not in type(self).model_fields:
                raise InputError(f"{key}: unknown setting{suggestion(key, type(self).model_fields)}")
        try:
            return self.model_validate({**self.model_dump(), **changes})
        except ValidationError as error:
            lines = (f"{problem['loc'][0]}: {problem['msg']}" for problem in error.errors())
            raise InputError("\n".join(lines)) from None


class SolverSettings(Table):
    """How the optimisation problem is solved."""

    algorithm: Literal["distributed", "parallel"] = "distributed"
    metric: Literal["overlap", "block", "trace", "condition", "norm2", "norm1"] = "overlap"
    restart: bool = True
    tolerance: float = Field(default=1e-4, ge=1e-12, le=0.1)
    max_iterations: int = Field(default=20_000, ge=1, le=10**9)
    sdp: Literal["fixed_point", "scs"] = Field(
        default="fixed_point", description="How the trace metric is computed."
    )
