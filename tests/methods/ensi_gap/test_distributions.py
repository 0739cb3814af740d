import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

from gpep_dask import EnsiGap
from gpep_dask.methods.ensi_gap.anamorphosis import Anamorphosis, fit_anamorphosis, member_sums
from gpep_dask.methods.ensi_gap.distributions import CensoredGamma, Gamma, Normal
from tests.methods.ensi_gap import dense


def test_the_transform_averages_the_members_likeliest_gammas():
    members = np.random.default_rng(0).gamma([[0.3], [2.0]], 3.0, (2, 2000))
    members[0, :300] = 0
    fits = [stats.gamma.fit(member + 1e-4, floc=0) for member in members]
    found = fit_anamorphosis(member_sums(np.vstack([members, np.full(2000, np.nan)]), 0.1), EnsiGap())
    expected = np.mean([(shape, 1 / scale) for shape, _, scale in fits], axis=0)
    np.testing.assert_allclose([found.shape, found.rate], expected, rtol=1e-6)


@pytest.mark.parametrize(("wet_cells", "is_dry"), [(10, True), (11, False)])
def test_one_mostly_dry_member_selects_the_dry_constants(wet_cells, is_dry):
    members = np.array([np.linspace(1, 5, 100), np.where(np.arange(100) < wet_cells, 0.1, 0.09)])
    assert (
        fit_anamorphosis(member_sums(members, 0.1), EnsiGap()) == Anamorphosis(0.08343, 0.19438)
    ) == is_dry


@pytest.mark.parametrize("gamma", [(0.08343, 0.19438), (3.0, 1.3), (10.0, 2.0)])
def test_the_transform_is_undone_far_into_both_tails(gamma):
    amounts, transform = np.array([0, 1e-3, 0.1, 1, 30, 300]), Anamorphosis(*gamma)
    np.testing.assert_allclose(transform.inverse(transform.forward(amounts)), amounts, rtol=1e-5)


@pytest.mark.parametrize("gamma", [(0.02, 0.1), (0.08343, 0.19438), (3.0, 1.3), (10.0, 2.0)])
def test_the_inverse_is_the_gamma_quantile_and_never_negative(gamma):
    scores = np.linspace(-15, 8, 20_001)
    exact = stats.gamma(gamma[0], scale=1 / gamma[1])
    quantiles = np.where(scores < 0, exact.ppf(stats.norm.cdf(scores)), exact.isf(stats.norm.sf(scores)))
    found = Anamorphosis(*gamma).inverse(scores)
    np.testing.assert_allclose(found + 1e-4, np.maximum(quantiles, 1e-4), rtol=1e-5)
    assert (found >= 0).all() and (found[quantiles < 1e-4] == 0).all()


@pytest.mark.parametrize(("mu", "sigma"), [(0, 1), (1.5, 0.3), (2, 0.01), (-2, 0.8), (4, 1.5)])
def test_the_back_transform_equals_a_general_optimiser(mu, sigma):
    found = Gamma.fit(np.array([mu], float), np.array([sigma], float), Anamorphosis(0.4, 0.3))
    np.testing.assert_allclose(
        [found.shape[0], found.rate[0]], dense.back_transform(mu, sigma, 0.4, 0.3), rtol=2e-3
    )


def test_a_negligible_spread_is_a_point_mass():
    transform = Anamorphosis(0.4, 0.3)
    found = Gamma.fit(
        transform.forward(np.array([2.0, 2.0, 0])) - [0, 0, 5], np.array([0, 1e-6, 1]), transform
    )
    np.testing.assert_allclose(found.mean, [2, 2, 0], rtol=1e-6)
    assert np.isnan(found.shape).all() and np.isnan(found.rate).all()
    np.testing.assert_allclose(found.crps(np.full(3, 0.5)), [1.5, 1.5, 0.5], rtol=1e-5)
    assert found.exceedance(2.0).tolist() == [0, 0, 0]


@pytest.mark.parametrize("observed", [0.0, 0.7, 9.0])
def test_crps_equals_its_integral(observed):
    for ours, theirs in (
        (Gamma(*np.array([3.0, 0.6, 0.2])), stats.gamma(0.6, scale=5)),
        (Normal(*np.array([1.0, 2.0])), stats.norm(1, 2)),
    ):
        below = integrate.quad(lambda x, f=theirs: f.cdf(x) ** 2, theirs.support()[0], observed)[0]
        above = integrate.quad(lambda x, f=theirs: f.sf(x) ** 2, observed, np.inf)[0]
        assert ours.crps(np.array(observed)) == pytest.approx(below + above, rel=1e-6)


@pytest.mark.parametrize("observed", [0.0, 0.2, 9.0])
@pytest.mark.parametrize("dry", [0.0, 0.3, 0.9])
def test_the_crps_with_a_mass_at_zero_equals_its_integral(observed, dry):
    gamma, ours = stats.gamma(0.6, scale=5), CensoredGamma(*np.array([3.0, 0.6, 0.2, dry]))
    expected = integrate.quad(
        lambda x: (max(gamma.cdf(x), dry) - (x >= observed)) ** 2, 0, 200, points=[observed, gamma.ppf(dry)]
    )[0]
    assert ours.crps(np.array(observed)) == pytest.approx(expected, rel=1e-6)


def test_the_mass_at_zero_is_the_share_of_scores_that_come_back_as_zero():
    transform = Anamorphosis(0.4, 0.3)
    mu = transform.forward(np.zeros(1)) + np.array([-9, -0.4, 0.5, 4, 2, np.nan])
    sigma, upper = np.array([[1, 1, 1, 0.5, 0, 1], [1, 0.5, 0.5, 0.5, 0, 1]])
    found = CensoredGamma.of(Gamma.fit(mu, sigma, transform, upper), mu, sigma, transform, upper)
    scores = stats.norm.ppf((np.arange(2000)[:, None] + 0.5) / 2000)
    amounts = transform.inverse(mu + scores * np.where(scores > 0, upper, sigma))[:, :-1]
    np.testing.assert_allclose(found.dry, [*np.mean(amounts <= 0, axis=0), np.nan], atol=1e-3)
    np.testing.assert_array_equal(found.at_score(scores)[:, :-1] == 0, amounts <= 0)
    np.testing.assert_allclose(found.exceedance(0), 1 - found.dry)
    assert found.exceedance(-1)[:-1].tolist() == 5 * [1]


def test_crps_equals_that_of_the_scores_package():
    from scores.probability import crps_cdf  # slow to import

    thresholds, observed = np.linspace(-15, 60, 7501), np.array([0.0, 0.7, 9.0])
    for ours, theirs in (
        (Gamma(*np.array([3.0, 1.5, 0.5])), stats.gamma(1.5, scale=2)),
        (Normal(*np.array([1.0, 2.0])), stats.norm(1, 2)),
    ):
        cdf = xr.DataArray(theirs.cdf(thresholds), {"threshold": thresholds}).expand_dims(case=3)
        expected = crps_cdf(cdf, xr.DataArray(observed, dims="case"), preserve_dims=["case"])["total"]
        np.testing.assert_allclose(ours.crps(observed), expected, rtol=1e-4)
