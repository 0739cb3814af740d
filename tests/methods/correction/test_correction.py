import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

from gpep_dask import InputError, apply_correction, train_correction
from gpep_dask.case.correction.demo import synthetic_climate

VARIABLES = {"tmax": "temperature", "pr": "precipitation"}


def climates(side, years):
    model, reference = (
        synthetic_climate(side, years, biased=biased).drop_attrs() for biased in (True, False)
    )
    return model.assign(tmax=model["tmax"] - 273.15, pr=model["pr"] * 86400), reference


def correct(model, reference, train=slice(None), apply=slice(None), chunks=None, **settings):
    fit = train_correction(model, reference, VARIABLES, settings=settings, time=train, chunks=chunks)
    return apply_correction(fit, model, time=apply, chunks=chunks).compute()


def statistics(data):
    """Correlations without the planted season, and the margins."""
    season = -10 * np.cos(2 * np.pi * np.arange(data.sizes["time"]) / 365)[:, None, None]
    warmth, rain = data["tmax"].values - season, data["pr"].values
    warmth, spread = warmth - warmth.mean(axis=0), warmth.std(axis=0).mean()
    pairs = {"cross": (warmth, rain)}
    for name, values in (("tmax", warmth), ("pr", rain)):
        pairs |= {f"{name} lag": (values[1:], values[:-1]), f"{name} space": (values[:, 1:], values[:, :-1])}
    found = {name: np.corrcoef(a.ravel(), b.ravel())[0, 1] for name, (a, b) in pairs.items()}
    return found, [
        data["tmax"].values.mean(),
        spread,
        rain.mean(),
        np.quantile(rain, 0.95),
        (rain == 0).mean(),
    ]


def test_margins_and_all_correlations_are_recovered():
    model, reference = climates(3, 40)
    seen, unseen = slice("2001", "2020"), slice("2021", None)
    fit = train_correction(model, reference, VARIABLES, time=seen).compute()
    correlations, _ = statistics(apply_correction(fit, model, time=unseen).compute())
    wanted, true_margins = statistics(reference)
    assert [wanted["tmax lag"], wanted["tmax space"]] == pytest.approx([0.6, np.exp(-1 / 3)], abs=0.02)
    assert true_margins[-1] == pytest.approx(ndtr(0.3), abs=0.02)
    assert all(abs(value - wanted[name]) > 0.15 for name, value in statistics(model)[0].items())
    assert correlations == pytest.approx(wanted, abs=0.06)
    _, margins = statistics(apply_correction(fit, model, time=seen).compute())
    assert margins == pytest.approx(statistics(reference.sel(time=seen))[1], rel=0.02)


@pytest.mark.parametrize(
    ("settings", "corrected"),
    [
        ({"name": "quantile-mapping"}, set()),
        ({"neighbours": 0, "lag": False}, {"cross"}),
        ({"lag": False}, {"cross", "tmax space", "pr space"}),
    ],
)
def test_each_simpler_method_corrects_only_its_share(settings, corrected):
    model, reference = climates(2, 10)
    (found, margins), (wanted, true_margins) = map(
        statistics, (correct(model, reference, **settings), reference)
    )
    assert {name for name in found if abs(found[name] - wanted[name]) < 0.08} == corrected
    assert margins == pytest.approx(true_margins, rel=0.05)


def test_cca_gives_the_references_means_and_covariances():
    model, reference = climates(2, 10)
    fit = train_correction(model, reference, dict.fromkeys(VARIABLES, "generic"), settings={"name": "cca"})
    found, wanted = (
        data.sel(time=data["time"].dt.month == 7).to_array().values[..., 0, 1]
        for data in (apply_correction(fit, model), reference)
    )
    np.testing.assert_allclose(found.mean(axis=1), wanted.mean(axis=1), rtol=1e-3)
    np.testing.assert_allclose(np.cov(found), np.cov(wanted), rtol=1e-3)


def test_a_warmer_wetter_future_keeps_its_change():
    model, reference = climates(1, 100)
    growth = xr.DataArray(np.maximum(model["time"].dt.year.values - 2030, 0) / 70, dims="time")
    model = model.assign(tmax=model["tmax"] + 12 * growth, pr=model["pr"] * (1 + 0.5 * growth))
    before, after = (
        [data.sel(time=slice(*years)).mean().to_pandas() for years in (("2001", "2030"), ("2071", "2100"))]
        for data in (model, correct(model, reference, slice("2001", "2030")))
    )
    assert (after[1] - after[0])["tmax"] == pytest.approx((before[1] - before[0])["tmax"], rel=0.1)
    assert (after[1] / after[0])["pr"] == pytest.approx((before[1] / before[0])["pr"], rel=0.1)


def test_tiles_leave_no_seam_among_gaps_masks_and_dry_cells():
    model, reference = (data.isel(time=data["time"].dt.month.isin([2, 4, 5])) for data in climates(3, 4))
    reference["pr"][:, 0, 0], reference["tmax"][:, 2, 2], reference["tmax"][30:70] = 0, np.nan, np.nan
    model["tmax"][50, 1, 1] = np.nan
    whole = correct(model, reference)
    xr.testing.assert_equal(correct(model, reference, chunks={"lat": 2, "lon": 1}), whole)
    assert not whole["pr"][:, 0, 0].any() and whole["pr"].min() == 0 and whole["pr"].notnull().all()
    assert whole["tmax"][:, 2, 2].isnull().all() and whole["tmax"].isnull().sum() == whole.sizes["time"] + 1


def test_a_finer_reference_is_averaged_and_nothing_computes_early(forbid_compute):
    model, reference = climates(2, 3)
    fine = reference.isel(lat=[0, 0, 1, 1], lon=[0, 0, 1, 1])
    fine = fine.assign_coords({dim: fine[dim].values + [-0.125, 0.125] * 2 for dim in ("lat", "lon")})
    fine["tmax"] += xr.DataArray([-3, 3, 3, -3], dims="lon")
    with forbid_compute():
        apply_correction(train_correction(model.chunk(), fine.chunk(), VARIABLES), model.chunk())
    found, expected = (correct(model, one, name="quantile-mapping") for one in (fine, reference))
    xr.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_fit_refuses_another_grid():
    fit = train_correction(*climates(2, 1), VARIABLES)
    with pytest.raises(InputError, match="other cells"):
        apply_correction(fit, climates(3, 1)[0])
