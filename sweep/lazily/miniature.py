"""A throw-away store of a study's first point. It shows what a run's dataset would be like."""

import dataclasses
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from sweep.errors import SpecError
from sweep.lazily.layout import Layout, Slot
from sweep.plan.pieces import Column
from sweep.store import provenance
from sweep.store.admission import Admission
from sweep.store.creation import create
from sweep.store.dataset import open_dataset
from sweep.studies.preparation import Prepared


def miniature(
    ready: Prepared, spec_json: str, results: Iterable[Mapping[str, Column]]
) -> tuple[xr.Dataset, Layout]:
    """Laid out for `results`. Only its coordinates hold values."""
    design = ready.study.design
    axes = tuple(axis.first_row() for axis in design.axes)
    study = dataclasses.replace(ready.study, design=dataclasses.replace(design, axes=axes))
    attributes = provenance.describe(ready.study, ready.introduction.reference, spec_json)
    with tempfile.TemporaryDirectory(prefix="sweep-") as folder:
        path = Path(folder, "miniature.zarr")
        store = create(path, study, provenance.with_event(attributes, {}, "created"), durable=False)
        admission, misfits = Admission(store, study, store.disk(durable=False)), []
        for columns in results:
            misfits.append(admission.misfit(columns))
            if misfits[-1] is None:
                admission.make_room(columns)
        if misfits and all(misfits):
            raise SpecError(str(misfits[0]))
        model = open_dataset(path)
        for name in model.coords:
            model.variables[name].load()
    slots = {
        name: Slot(
            variable.own_dims,
            variable.own_shape,
            model[name].dtype if variable.array.dtype == object else variable.array.dtype,
            variable.array.fill,
            name not in store.provisional,
        )
        for name, variable in {**store.outputs, "status": store.status}.items()
    }
    own = {dim for slot in slots.values() for dim in slot.dims if dim in model.coords}
    return model, Layout(slots, {dim: np.asarray(model[dim].values) for dim in own})
