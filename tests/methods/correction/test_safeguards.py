import warnings

import numpy as np
import pytest
import xarray as xr

from gpep_dask import Correction, InputWarning, apply_correction, train_correction
from gpep_dask.methods.correction.conditionals import terms_of
from gpep_dask.methods.correction.strengths import partly_corrected

PR = {"pr": "precipitation"}
MAPPING = {"name": "quantile-mapping"}


def on_points(years, **fields):
    """From arrays ``(..., day, point)``."""
    count = next(iter(fields.values())).shape[-1]
    return xr.Dataset(
        {name: (("member", "time", "point")[-one.ndim :], one) for name, one in fields.items()},
        {
            "time": xr.date_range("1951-01-01", periods=365 * years, calendar="noleap"),
            "lat": ("point", 10.0 + np.arange(count)),
            "lon": ("point", np.full(count, 20.0)),
        },
    )


def showers(random, shape, wet, size):
    return (random.random(shape) < wet) * random.gamma(0.7, size, shape)


def in_months(data, *months):
    return data.isel(time=data["time"].dt.month.isin(months))


@pytest.mark.parametrize("settings", [MAPPING, {"name": "cca"}, {"neighbours": 1}])
def test_nearly_dry_cells_stay_near_the_references_maximum(settings):
    random, shape = np.random.default_rng(0), (365 * 80, 6)
    rare = showers(random, shape, np.geomspace(3e-4, 0.1, 6), 1) ** 3
    model = in_months(on_points(80, pr=rare + showers(random, shape, 0.02, 0.003)), 1, 7)
    reference = in_months(on_points(15, pr=showers(random, (365 * 15, 6), 0.3, 8)), 1, 7)
    fit = train_correction(model, reference, PR, settings=settings, time=slice("1951", "1965"))
    result = apply_correction(fit, model, diagnostics=True).compute()
    assert (result["pr"].max("time") < 3 * reference["pr"].max("time")).all()
    assert result["pr_bounded"].sum() > 0 and result["pr_small_samples"][0] > 0


def test_a_bound_is_reported_where_it_acts_and_nowhere_else():
    random, shape = np.random.default_rng(1), (365 * 10, 2)
    amounts = showers(random, shape, 0.5, np.array([6, 0.003]))
    amounts[-10, 1] = 1.0
    model, reference = on_points(10, pr=amounts), on_points(10, pr=showers(random, shape, 0.4, 8))
    fit = train_correction(model, reference, PR, settings=MAPPING, time=slice("1951", "1959"))
    with pytest.warns(InputWarning, match=r"steps held down .* in 1 cell\(s\) at \(lat, lon\) \(11, 20\)"):
        result = apply_correction(fit, model)["pr"].compute()
    top = in_months(reference, 12)["pr"].sel(time=slice("1959"))[:, 1].max()
    assert result[-10, 1].item() == pytest.approx(top.item() + 5, abs=0.1)
    with warnings.catch_warnings(action="error"):
        assert apply_correction(fit, model, diagnostics=True)["pr_bounded"].values[0] == 0


def test_a_model_that_is_far_too_dry_keeps_its_change():
    random, shape = np.random.default_rng(2), (365 * 100, 1)
    growth = np.where(np.arange(shape[0]) < 365 * 50, 1, 1.6)[:, None]
    model = on_points(100, pr=growth * showers(random, shape, 0.5, 0.3))
    reference = on_points(30, pr=showers(random, (365 * 30, 1), 0.4, 8))
    result = apply_correction(
        train_correction(model, reference, PR, settings=MAPPING, time=slice("1980")), model
    )
    ours, theirs = (one["pr"][-365 * 30 :].mean() / one["pr"][: 365 * 30].mean() for one in (result, model))
    assert float(ours) == pytest.approx(float(theirs), rel=0.03)


@pytest.mark.parametrize("settings", [MAPPING, {"dependence": "full"}])
def test_a_months_margin_counts_each_of_its_days_once(settings):
    data = in_months(on_points(3, pr=showers(np.random.default_rng(3), (365 * 3, 1), 0.4, 8)), 2, 3)
    with pytest.warns(InputWarning, match="small sample of 3 year"):
        fit = train_correction(data, data, PR, settings=settings).sel(month=3, source="reference")
    march = in_months(data, 3)["pr"].values
    wet = march[march >= 0.001]
    np.testing.assert_allclose(fit["pr_quantiles"][:, 0], np.quantile(wet, fit["level"]), rtol=1e-6)
    assert fit["pr_sample"].values == wet.size


def test_members_share_one_correction_and_keep_their_differences():
    random, shape = np.random.default_rng(4), (365 * 10, 3)
    model = on_points(10, t=random.normal(np.reshape([4, 5, 6], (3, 1, 1)), 3, (3, *shape)))
    model = in_months(model.assign_coords(member=["a", "b", "c"]), 1, 2)
    reference = in_months(on_points(10, t=random.normal(0, np.hypot(3, 0.82), shape)), 1, 2)
    fit = train_correction(model, reference, {"t": "temperature"}, settings={"neighbours": 1}).compute()
    result = apply_correction(fit, model, chunks={"point": 2}).compute()
    assert result["t"].dims == ("member", "time", "point") and (fit["t_sample"][0, 0] == 3 * 310).all()
    np.testing.assert_allclose(result["t"].mean(["time", "point"]), [-1, 0, 1], atol=0.25)
    xr.testing.assert_identical(apply_correction(fit, model.sel(member=["b"])), result.sel(member=["b"]))


def weather(seed, spatial, lag):
    random, places = np.random.default_rng(seed), np.arange(6)
    values = (
        random.normal(size=(365 * 12, 6)) @ np.linalg.cholesky(spatial ** abs(places - places[:, None])).T
    )
    for day in range(1, len(values)):
        values[day] = lag * values[day - 1] + np.sqrt(1 - lag**2) * values[day]
    return on_points(12, t=values)


@pytest.mark.parametrize(("model", "wrong"), [((0.8, 0.2), "lag"), ((0.3, 0.6), "spatial")])
def test_cross_validation_corrects_only_the_dependence_that_is_wrong(model, wrong):
    fit = train_correction(weather(0, *model), weather(1, 0.8, 0.6), {"t": "temperature"})
    strengths = fit["strength"].sel(variable="t").to_series().dropna()
    assert strengths.pop(wrong) > 0.85 and strengths.item() < 0.35


def test_with_no_strength_spcde_is_quantile_mapping():
    model, reference = (
        in_months(weather(seed, spatial, 0.4).rename(t="pr").clip(min=0), 5)
        for seed, spatial in ((0, 0.9), (1, 0.3))
    )
    reference["pr"] = (reference["pr"] - 0.5).clip(min=0)
    fit = train_correction(model, reference, PR).compute()
    found = apply_correction(fit.assign(strength=0 * fit["strength"]), model)["pr"]
    mapped = apply_correction(train_correction(model, reference, PR, settings=MAPPING), model)["pr"]
    assert abs(found - mapped).mean() < 0.01 * mapped.mean()


def test_each_dependence_is_mixed_on_its_own():
    settings = Correction(neighbours=2)
    terms = terms_of(1, settings)

    def normal(*correlations):
        apart = terms[:, None] != terms
        return np.vstack([np.where(apart, correlations, 1).prod(axis=2), np.zeros(len(terms))])

    strengths = np.array([[0, np.nan, 1], [0, 0.5, 1]])
    mixed = partly_corrected(
        np.array([normal(0.98, 0.1, 0.8), normal(0.7, -0.5, 0.4)]), 1, strengths, settings
    )
    np.testing.assert_allclose(mixed[1], normal(0.98, -0.2, 0.4), atol=0.02)
