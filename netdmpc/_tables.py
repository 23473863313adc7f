"""Checked tables of keys, and the kinds of value in them."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WithJsonSchema

from netdmpc._errors import InputError, suggestion

MAX_NAME_LENGTH = 200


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


def _whole(value: Any) -> Any:
    whole = isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer())
    return int(value) if whole else value


def listed(value: Any) -> Any:
    if isinstance(value, tuple | range):
        return list(value)
    # An array, or a pandas index.
    return value.tolist() if hasattr(value, "tolist") else value


Whole = Annotated[int, BeforeValidator(_whole)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
Port = Annotated[Whole, Field(ge=1, le=65535)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]
Names = Annotated[list[Name], BeforeValidator(listed)]
Numbers = Annotated[Any, WithJsonSchema({"type": ["number", "array", "string", "object", "null"]})]


def optional(description: str) -> Any:
    return Field(None, description=description)
