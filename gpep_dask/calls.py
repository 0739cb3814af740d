"""Remembering the calls that made lazy results, so that they can be made again with earlier defaults.

A program builds its dataset before `write` sees the store, which an earlier release may have begun.
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import dask
import xarray as xr

Function = TypeVar("Function", bound=Callable[..., Any])
Defaults = Mapping[str, Mapping[str, Any]]
"""Keys and their values, by the name of a settings class."""

_ORIGIN = "_gpep_dask_origin"  # an attribute of a dask array, which its pickle and its token leave out


@dataclass(frozen=True, eq=False)
class _Call:
    function: Callable[..., Any]
    arguments: Mapping[str, Any]
    settings: Mapping[str, Any]


class _Origin(NamedTuple):
    call: _Call
    variable: Hashable
    array: str
    """The array's name, which changes if it is assigned to."""


def repeatable(**settings: Any) -> Callable[[Function], Function]:
    """Lets a `Repetition` call a function again. `settings` are the classes of arguments, by name."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def remembered(*args: Any, **kwargs: Any) -> Any:
            result = function(*args, **kwargs)
            call = _Call(function, inspect.signature(function).bind(*args, **kwargs).arguments, settings)
            for name, variable in _variables(result).items():
                if dask.is_dask_collection(variable) and _origin(variable) is None:
                    setattr(variable.data, _ORIGIN, _Origin(call, name, variable.data.name))
            return result

        return cast(Function, remembered)

    return decorate


class Repetition:
    """Results as they would be if the settings that their calls left unset had other `defaults`."""

    def __init__(self, defaults: Defaults) -> None:
        self._defaults = defaults
        self._results: dict[_Call, Mapping[Hashable, xr.Variable]] = {}
        self.changed: dict[str, Any] = {}
        """The settings that have been given another value so far, as ``argument.key``."""

    def of(self, data: Any) -> Any:
        """`data` without the variables that such calls lack. What no `repeatable` call made is kept."""
        if not isinstance(data, xr.Dataset | xr.DataArray):
            return data
        data = data.copy(deep=False)
        # Only results are touched: asking an input for its data would load a whole file.
        for name, variable in dict(_variables(data)).items():
            if (origin := _origin(variable)) is None:
                continue
            if (earlier := self._repeated(origin)) is not None:
                variable.data = earlier.data
            elif isinstance(data, xr.Dataset):
                del data[name]
        return data

    def _repeated(self, origin: _Origin) -> xr.Variable | None:
        if origin.call not in self._results:
            self._results[origin.call] = _variables(self._call_again(origin.call))
        return self._results[origin.call].get(origin.variable)

    def _call_again(self, call: _Call) -> Any:
        arguments = {name: self.of(value) for name, value in call.arguments.items()}
        for name, kind in call.settings.items():
            given = kind.parse({} if arguments.get(name) is None else arguments[name], name)
            defaults = self._defaults.get(kind.__name__, {})
            unset = {key: value for key, value in defaults.items() if key not in given.model_fields_set}
            arguments[name] = given.model_copy(update=unset)
            self.changed |= {f"{name}.{key}": value for key, value in unset.items()}
        return call.function(**arguments)


def _variables(result: xr.Dataset | xr.DataArray) -> Mapping[Hashable, xr.Variable]:
    return {None: result.variable} if isinstance(result, xr.DataArray) else result.data_vars.variables


def _origin(variable: xr.Variable) -> _Origin | None:
    origin = getattr(variable.data, _ORIGIN, None) if dask.is_dask_collection(variable) else None
    return origin if origin and origin.array == variable.data.name else None
