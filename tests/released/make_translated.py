"""Archive stores of a GPEP and a GMET case that the second release misread. Run it as `make.py` is run."""

import shutil
import tempfile
from pathlib import Path

import gpep_dask
from tests.case.peer_files import write_inputs

FILES = {
    "settings.toml": "master_seed = 7\nnearstn_max = 20\n",
    "gpep.toml": """\
modelsettings_file = "settings.toml"
input_stn_list = "stations.csv"
input_stn_path = "stndata"
infile_grid_domain = "grid.nc"
outpath_parent = "gpep"
date_start = "2001-01-01"
date_end = "2001-01-04"
target_vars = ["tmean"]
mapping_InOut_var = ["tmean=(tmin+tmax)/2"]
predictor_name_static_stn = ["elev"]
predictor_name_static_grid = ["elev"]
nearstn_max = 10
""",
    "gmet.txt": """\
START_DATE = 20010101
END_DATE = 20010104
SITE_LIST = stations.csv
GRID_LIST = grid.nc
DATA_DIRECTORY = stndata
OUTPUT_FILE = gmet/regression.nc
N_DYN_PREDICTORS = 1
DYN_VAR_NAMES = model
DYN_PRCP_VAR_NAME = model
DYN_INPUT_FILE_LIST = model_files.txt
""",
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(folder := Path(scratch))
        for name, text in FILES.items():
            (folder / name).write_text(text)
        for name in ("gpep.toml", "gmet.txt"):
            gpep_dask.run(folder / name)
        shutil.make_archive(str(Path(__file__).with_name("second-translated")), "gztar", folder)
