"""The base of every settings class."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from gpep_dask.errors import InputError


class Settings(BaseModel):
    """Immutable, validated options. Unknown keys are errors.

    The docstrings under the fields feed the case reference. pydantic is not asked to read them, which would
    cost every command a fifth of a second.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        defer_build=True,  # a run uses few of these classes
        populate_by_name=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,  # an account or a column may be named by digits
    )

    def __dask_tokenize__(self) -> Any:
        """By value. A pickle holds a set, whose order differs between processes, and `write` must resume."""
        from dask.tokenize import normalize_token

        return type(self).__qualname__, normalize_token(self._identifying())

    def _identifying(self) -> dict[str, Any]:
        """The keys by which `write` knows a computation again."""
        return dict(self)

    @classmethod
    def parse(cls, given: Any, argument: str) -> Self:
        """These settings from an instance or its keys, with faults reported under the name `argument`."""
        try:
            return given if isinstance(given, cls) else cls.model_validate(given)
        except ValidationError as error:
            faults = (
                f"{'.'.join([argument, *map(str, one['loc'])])}: {one['msg']}" for one in error.errors()
            )
            raise InputError("; ".join(faults)) from None
