"""Print docs/case-reference.md from the case schemas."""

import json
import typing
from collections.abc import Iterator

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from gpep_dask.case.load import models_in
from gpep_dask.case.registry import PACKAGES, find_method
from gpep_dask.case.schema import Case
from gpep_dask.inputs.source import Source

HEAD = """\
# Case keys

Every key of a native case. `--set` takes the same dotted names. A key marked *source* also takes the
[keys of a source](#sources). `scripts/case_reference.py` writes this page from the schemas.
"""


def keys_of(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, FieldInfo, type[BaseModel]]]:
    """Every dotted key, with its field and the class that holds it."""
    for name, field in model.model_fields.items():
        key = prefix + (field.alias or name)
        yield key, field, model
        named = ".<name>." if typing.get_origin(field.annotation) is dict else "."
        for inner in models_in(field.annotation)[:1]:
            yield from keys_of(inner, key + named)


def row(key: str, field: FieldInfo) -> str:
    inner, default = models_in(field.annotation), field.get_default(call_default_factory=True)
    shown = "required" if field.is_required() else ""
    if not shown and not inner and default not in (None, [], {}):
        shown = f"`{json.dumps(default)}`"
    text = " ".join((field.description or "").replace("``", "`").replace("|", "\\|").split())
    if typing.get_origin(field.annotation) is typing.Literal and len(typing.get_args(field.annotation)) > 1:
        text += f" One of {', '.join(f'`{one}`' for one in typing.get_args(field.annotation))}."
    return f"| `{key}`{' *source*' if inner and issubclass(inner[0], Source) else ''} | {shown} | {text} |"


def table(title: str, model: type[BaseModel], known: set[str]) -> str:
    rows = [
        row(key, field)
        for key, field, holder in keys_of(model)
        if key not in known
        and not (
            holder is not model
            and issubclass(holder, Source)
            and field.description in [one.description for one in Source.model_fields.values()]
        )
    ]
    return "\n".join([f"## {title}", "", "| Key | Default | Meaning |", "|---|---|---|", *rows, ""])


def page() -> str:
    common = {key for key, *_ in keys_of(Case)}
    methods = (table(f'`method = "{name}"`', find_method(name).schema, common) for name in PACKAGES)
    return "\n".join([HEAD, table("Every case", Case, set()), table("Sources", Source, set()), *methods])


if __name__ == "__main__":
    print(page(), end="")
