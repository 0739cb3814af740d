import os

import pytest

slow = pytest.mark.skipif(
    not os.environ.get("GPEP_DASK_TEST_SLOW"),
    reason="slow; set GPEP_DASK_TEST_SLOW=1, as .ci/with-servers does",
)
