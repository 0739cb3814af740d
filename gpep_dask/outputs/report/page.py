"""Assembling the page. Every text goes through the template's escaping."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
import tomli_w
import xarray as xr
from matplotlib.figure import Figure

from gpep_dask.errors import InputError
from gpep_dask.outputs.report import figures
from gpep_dask.outputs.report.basins import basin_parts
from gpep_dask.outputs.report.diagnostics import diagnostic_parts, statistics_parts
from gpep_dask.outputs.report.period import period_parts
from gpep_dask.outputs.report.product import main_variables, product_figures
from gpep_dask.outputs.report.quality import quality_parts
from gpep_dask.outputs.report.verification import validation_figures
from gpep_dask.outputs.store.folder import Folder
from gpep_dask.outputs.store.status import require_complete

Part = tuple[str, Figure | pd.DataFrame]


def write_report(store: Folder, path: Path) -> Path:
    """Write the page about a complete store."""
    require_complete(store)
    groups = {
        group: store.open_unchunked(group) for group in store.groups() if not group.startswith("sampler")
    }
    root, validation = groups.pop(""), groups.pop("validation", None)
    reduced = {
        name: groups.pop(name) for name in list(groups) if name.startswith(("basins", "statistics", "target"))
    }
    product = root if main_variables(root) else _estimates(groups.get("fit", root))
    case = json.loads(root.attrs["gpep_dask_case"])
    located = next((data for data in groups.values() if "station_lat" in data.coords), validation)
    stations = (
        [located[f"station_{name}"].values for name in ("lat", "lon")]
        if located is not None and "station_lat" in located.coords
        else []
    )
    with mpl.rc_context(figures.STYLE):
        sections = {
            name: _rendered(("", one) for one in product_figures(product, name, stations))
            + _rendered(period_parts(product, name, groups, case))
            for name in main_variables(product)
        }
        if reduced.get("basins"):
            sections["Basins"] = _rendered(basin_parts(reduced["basins"], reduced["basins/outlines"], case))
        if reduced.get("statistics"):
            sections["Statistics"] = _rendered(statistics_parts(reduced["statistics"]))
        sections["Quality control"] = _rendered(quality_parts(groups))
        sections["Validation"] = (
            _rendered(_validation_parts(validation, product)) if validation is not None else []
        )
        sections["Diagnostics"] = _rendered(diagnostic_parts(groups))
    template = jinja2.Environment(autoescape=True).from_string(
        Path(__file__).with_name("page.html").read_text("utf-8")
    )
    page = template.render(
        title=Path(store.path).name,
        method=case.get("method", "dataset"),
        sizes=dict(product.sizes),
        version=root.attrs["gpep_dask_version"],
        sections=sections,
        case=tomli_w.dumps(case),
    )
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose another file with --output."
        ) from None
    return path


def _estimates(fit: xr.Dataset) -> xr.Dataset:
    """What stands for the product where no members were drawn. A sigma in model space is no spread."""
    names = [name for name in fit.data_vars if f"{name}_mu" in fit]
    return fit[names + [f"{name}_sigma" for name in names if fit[f"{name}_sigma"].attrs.get("units") != "1"]]


def _validation_parts(validation: xr.Dataset, product: xr.Dataset) -> Iterator[Part]:
    table = (
        validation["scores"]
        .transpose("variable", "source", "score")
        .to_series()
        .dropna()
        .unstack([0, 1], sort=False)
    )
    table.columns = [", ".join(map(str, column)) for column in table.columns]
    yield "Scores on withheld data. Errors are in each variable's units.", table.dropna(axis=1, how="all")
    yield from validation_figures(validation, product)


def _rendered(parts: Iterable[Part]) -> list[dict[str, Any]]:
    def text(value: Any) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    return [
        {"caption": caption, "png": figures.as_png(part)}
        if isinstance(part, Figure)
        else {
            "caption": caption,
            "columns": list(part.columns),
            "rows": [(name, list(map(text, row))) for name, row in part.iterrows()],
        }
        for caption, part in parts
    ]
