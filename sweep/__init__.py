"""Parameter sweeps on Dask, stored as labelled xarray datasets in zarr."""

from sweep.analysis import registration
from sweep.api import cancel, diff, lazy, logs, merge, open, plan, records, run, solve, status, wait
from sweep.contract import Flagged, Invalid, NotConverged, Output, Parameter, solver
from sweep.errors import Refused, SpecError, Stopped, StoreError
from sweep.stated import Absorbing, Bellman, Reflecting, model
from sweep.statement import Action, Claim, Control, Event, Mode, Model, Singular, State
from sweep.version import __version__

__all__ = [
    "Absorbing",
    "Action",
    "Bellman",
    "Claim",
    "Control",
    "Event",
    "Flagged",
    "Invalid",
    "Mode",
    "Model",
    "NotConverged",
    "Output",
    "Parameter",
    "Reflecting",
    "Refused",
    "Singular",
    "SpecError",
    "State",
    "Stopped",
    "StoreError",
    "__version__",
    "cancel",
    "diff",
    "lazy",
    "logs",
    "merge",
    "model",
    "open",
    "plan",
    "records",
    "run",
    "solve",
    "solver",
    "status",
    "wait",
]

registration.add_accessor_to_xarray()
del registration


def __dir__() -> list[str]:
    """The modules inside are private."""
    return __all__
