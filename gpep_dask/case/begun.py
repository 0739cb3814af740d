"""Continuing a store with the model that it was begun with, whatever the defaults have become."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import BaseModel, TypeAdapter

from gpep_dask.case.earlier import earlier_defaults
from gpep_dask.case.readings import as_first_read
from gpep_dask.case.registry import find_method
from gpep_dask.case.schema import Case
from gpep_dask.errors import StoreError, warn
from gpep_dask.execution.job import Job
from gpep_dask.locations import redacted
from gpep_dask.outputs.store.folder import Folder
from gpep_dask.outputs.store.manifest import defaults_in_force, read_manifest

SomeCase = TypeVar("SomeCase", bound=Case)
Model = TypeVar("Model", bound=BaseModel)

# On the product. The stages of basins and statistics record their own settings.
_WITHOUT_EFFECT = {
    "output",
    "storage_options",
    "cluster",
    "chunks",
    "validation",
    "netcdf",
    "basins",
    "statistics",
}


def as_begun(case: SomeCase) -> SomeCase:
    """The case, with its unset keys at the values that they had when its store was begun, if it has one."""
    case = as_first_read(case)
    try:
        manifest = read_manifest(Folder(case.output, case.storage_options))
    except StoreError:  # whoever opens the store for writing explains what is wrong with it
        return case
    except Exception as error:  # each storage client has errors of its own
        warn(redacted(f"Cannot look for a store at {case.output} ({error}), so today's defaults are used."))
        return case
    if manifest is None or manifest["settings"].get("method") != case.method:
        return case
    defaults = defaults_in_force(manifest, earlier_defaults)
    return _with_defaults(case, defaults).as_begun(manifest["settings"])


def plan_case(case: Case) -> Job:
    """The case's job, which also knows the defaults that it rests on."""
    defaults = {key: one for key, one in _defaults_of(case).items() if key not in _WITHOUT_EFFECT}
    return replace(find_method(case.method).plan(case), defaults=defaults, earlier_defaults=earlier_defaults)


def _sections(value: Any) -> bool:
    """Whether it is a table of settings by name, such as the variables."""
    return (
        isinstance(value, dict) and bool(value) and all(isinstance(one, BaseModel) for one in value.values())
    )


def _defaults_of(model: BaseModel) -> dict[str, Any]:
    """As JSON, the keys that are unset or at their default."""
    found: dict[str, Any] = {}
    for name, field in type(model).model_fields.items():
        value = getattr(model, name)
        if isinstance(value, BaseModel):
            found[name] = _defaults_of(value)
        elif _sections(value):
            found[name] = {key: _defaults_of(one) for key, one in value.items()}
        elif name not in model.model_fields_set or _is_default(value, field):
            found[name] = model.model_dump(mode="json", include={name}).get(name)
    return found


def _is_default(value: Any, field: Any) -> bool:
    return not field.is_required() and bool(value == field.get_default(call_default_factory=True))


def _with_defaults(model: Model, defaults: Mapping[str, Any]) -> Model:
    changes: dict[str, Any] = {}
    for name, field in type(model).model_fields.items():
        value, earlier = getattr(model, name), defaults.get(name)
        if isinstance(value, BaseModel):
            changes[name] = _with_defaults(value, earlier if isinstance(earlier, dict) else {})
        elif _sections(value):
            changes[name] = {
                key: _with_defaults(one, (earlier or {}).get(key, {})) for key, one in value.items()
            }
        elif name in defaults and name not in model.model_fields_set and earlier != value:
            changes[name] = TypeAdapter(field.annotation or Any).validate_python(earlier)
    copy = model.model_copy(update=changes)
    # Some methods choose what is unset from the data, so these keys must stay unset.
    copy.model_fields_set.intersection_update(model.model_fields_set)
    return copy
