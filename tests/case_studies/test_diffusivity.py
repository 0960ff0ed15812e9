import numpy as np
import pytest
import xarray as xr

from case_studies import diffusivity


@pytest.mark.slow
def test_the_profile_is_recovered(tmp_path):
    diffusivity.main(["--quick", "--out", str(tmp_path)])
    table = diffusivity.summary(xr.load_datatree(tmp_path / "trace.nc"))
    np.testing.assert_allclose(table["mean"], table["truth"], rtol=0.2)
    assert abs(table["mean"].idxmin() - table["truth"].idxmin()) < 0.05
    assert table["truth"].between(table["5 %"], table["95 %"]).mean() > 0.7
    assert table["r_hat"].max() < 1.05 and not table["divergences"].any()
