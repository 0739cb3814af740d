"""Print the public surface, a name a line. `surface.txt` holds what is released, and only grows."""

import inspect

import typer
from pydantic import BaseModel

import gpep_dask
from gpep_dask.case.registry import PACKAGES, find_method
from gpep_dask.cli.commands import app
from scripts.case_reference import keys_of


def surface():
    for name in gpep_dask.__all__:
        yield name
        value = getattr(gpep_dask, name)
        if inspect.isfunction(value):
            for place, one in enumerate(inspect.signature(value).parameters.values()):
                yield f"{name}({one.name}{'=' if one.kind == one.KEYWORD_ONLY else f' at {place}'})"
        elif issubclass(value, BaseModel):
            yield from (f"{name}.{field}" for field in value.model_fields)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"gpep-dask {name} {flag}" for parameter in command.params for flag in parameter.opts)
    for method in PACKAGES:
        yield from (f"{method}: {key}" for key, *_ in keys_of(find_method(method).schema))


if __name__ == "__main__":
    print(*surface(), sep="\n")
