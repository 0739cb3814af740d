import numpy as np
import pytest
from scipy import stats

from gpep_dask import ensemble, regress
from gpep_dask.methods.regression.settings import Ecdf
from gpep_dask.methods.regression.transforms import NormalScores, ecdf_tables
from tests import networks


@pytest.mark.parametrize("inverse", ["interpolate", "gamma"])
def test_scores_follow_each_months_own_distribution(inverse):
    months = np.repeat([0, 6], 4000)
    values = np.random.default_rng(0).gamma(0.8, np.where(months, 20, 2), (5, 8000))
    settings = Ecdf(inverse=inverse)
    transform = NormalScores(settings, ecdf_tables(values, months, settings), None, None, np.array([0, 6]))
    scores = np.repeat([[-1.0], [0], [1.5]], 2, axis=1)
    amounts = stats.gamma.ppf(stats.norm.cdf(scores), 0.8, scale=[2, 20])
    np.testing.assert_allclose(transform.forward(amounts), scores, atol=0.04)
    np.testing.assert_allclose(transform.inverse(scores), amounts, rtol=0.05)
    assert (transform.forward(np.zeros((1, 2))) == -4).all()
    assert not transform.inverse(np.full((1, 2), -4.0)).any()


@pytest.mark.parametrize("estimator", ["local-regression", "kriging"])
@pytest.mark.parametrize("pooled", [True, False])
def test_members_through_the_empirical_transform_have_the_observed_climate(estimator, pooled):
    network = networks.stations(50, 120, prcp=networks.rain)
    variable = {"kind": "precipitation", "transform": "ecdf", "ecdf": {"pooled": pooled}}
    members = ensemble(regress(network, networks.grid(), {"prcp": variable}, estimator=estimator), 4)
    drawn, observed = members["prcp"].values, network["prcp"].values
    assert drawn.min() == 0
    assert (drawn > 0).mean() == pytest.approx((observed > 0).mean(), abs=0.05)
    assert drawn.mean() == pytest.approx(observed.mean(), rel=0.25)
