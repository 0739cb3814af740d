import numpy as np
import xarray as xr

from gpep_dask.cli.printing import score_lines


def test_each_score_is_printed_in_its_own_row_and_column():
    """With pandas 2 they were shuffled."""
    labels = {"variable": ["tmean", "prcp"], "source": ["fit", "ensemble"], "score": ["rmse", "ets", "bias"]}
    scores = xr.DataArray(np.arange(12.0).reshape(2, 2, 3), labels)
    scores.loc["tmean", :, "ets"] = np.nan
    rows = [line.split() for line in score_lines(xr.Dataset({"scores": scores}))[0].splitlines()]
    assert rows[:2] == [["variable", "tmean", "prcp"], ["source", "fit", "ensemble", "fit", "ensemble"]]
    assert {name: values for name, *values in rows[3:]} == {
        "rmse": ["0", "3", "6", "9"],
        "ets": ["7", "10"],
        "bias": ["2", "5", "8", "11"],
    }
