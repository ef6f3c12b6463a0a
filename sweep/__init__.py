"""Parameter sweeps on Dask, stored as labelled xarray datasets in zarr."""

from sweep.contract import Flagged, Invalid, NotConverged, Output, Parameter, solver
from sweep.errors import Refused, SpecError, StoreError

__version__ = "0.1.0"
__all__ = [
    "Flagged",
    "Invalid",
    "NotConverged",
    "Output",
    "Parameter",
    "Refused",
    "SpecError",
    "StoreError",
    "solver",
]
