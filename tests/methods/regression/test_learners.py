import numpy as np
import pytest
from sklearn.linear_model import Ridge

from gpep_dask import InputError, ensemble, regress
from tests import networks

NETWORK = networks.stations(30, 3, t=networks.temperature, prcp=networks.rain)
TARGET = networks.grid(3, 4)
FOREST = {
    "name": "ensemble.RandomForestRegressor",
    "arguments": {"n_estimators": 3},
    "classifier": "tree.DecisionTreeClassifier",
    "folds": 2,
}


def test_a_local_linear_model_equals_the_compiled_one():
    learnt, compiled = (
        regress(NETWORK, TARGET, {"t": "temperature"}, estimator=estimator)[["t", "t_sigma"]].compute()
        for estimator in ({"name": "linear_model.LinearRegression", "scope": "local"}, "local-regression")
    )
    np.testing.assert_allclose(learnt.to_array(), compiled.to_array(), atol=1e-3)


def test_a_global_model_is_one_fit_per_step_with_its_arguments():
    estimator = {"name": "linear_model.Ridge", "arguments": {"alpha": 3.0}}
    found = regress(NETWORK, TARGET, {"t": "temperature"}, estimator=estimator)["t"].values
    known, wanted = (
        np.column_stack([sites[name] for name in ("lat", "lon", "elev")])
        for sites in (NETWORK, networks.as_points(TARGET))
    )
    expected = Ridge(3.0).fit(known, NETWORK["t"].values.T).predict(wanted).T
    np.testing.assert_allclose(found.reshape(3, -1), expected, atol=1e-3)


def test_a_forest_is_seeded_and_the_same_in_any_tiling():
    def run(**options):
        return regress(NETWORK, TARGET, {"prcp": "precipitation"}, estimator=FOREST, **options)["prcp"].values

    first = run(seed=1)
    np.testing.assert_array_equal(first, run(seed=1, chunks={"lon": 2, "time": 2}))
    assert not np.array_equal(first, run(seed=2))


class Wild:
    def fit(self, features, values):
        return self

    def predict(self, features):
        return np.resize([-1e3, 1e3], len(features))


def test_any_object_works_and_bounds_hold():
    fit = regress(NETWORK, TARGET, {"t": {"min": 0, "max": 30}}, estimator=Wild()).compute()
    assert set(np.unique(fit["t"])) == {0, 30}
    members = ensemble(fit, 2)["t"].values
    assert members.min() == 0 and members.max() == 30


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        ("os.system", "neither built in nor a scikit-learn regressor"),
        ("ensemble.RandomForestRegresor", "Did you mean 'ensemble.RandomForestRegressor'"),
        ({"name": "linear_model.Ridge", "arguments": {"alfa": 1}}, "alfa"),
        ({"name": "neighbors.KNeighborsRegressor", "scope": "local"}, "sample_weight"),
    ],
)
def test_unusable_estimators_are_refused(estimator, message):
    with pytest.raises(InputError, match=message):
        regress(NETWORK, TARGET, {"t": "temperature"}, estimator=estimator)
