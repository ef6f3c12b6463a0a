import numpy as np
import pandas as pd
import xarray as xr


def model(r, R):
    time = [0.0, 0.5]
    return {
        "prey": pd.Series([r, R], time),
        "hunters": pd.Series([R, r], time),
        "echo": pd.Series([r], pd.to_timedelta(["36h"]).rename("lag")),
        "exit": xr.DataArray([1.5], dims="lag", attrs={"units": "years since start"}),
        "depth": xr.DataArray(2.0 * r, attrs={"units": "m"}),
        "path": np.arange(r),
        "verdict": np.nan if r == 1 else "yes",
    }
