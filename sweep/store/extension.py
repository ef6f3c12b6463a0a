"""Copying a store's results to their places in a larger design."""

import dataclasses

import numpy as np

from sweep.contract import FAILURES, Status
from sweep.store.causes import CauseTable
from sweep.store.disk import Disk
from sweep.store.matching import Matching
from sweep.store.store import Store
from sweep.store.variables import Variable


def carry_over(old: Store, new: Store, matching: Matching, disk: Disk) -> None:
    """`new` is fresh, and no reader knows it yet."""
    old.require_every_chunk()
    new.outputs |= {name: _like(variable, name, new) for name, variable in old.outputs.items()}
    new.lengths = {name: _like(variable, name, new) for name, variable in old.lengths.items()}
    own = {dim for variable in old.outputs.values() for dim in variable.own_dims}
    for dim in (dim for dim in old.coordinates if dim in own and dim not in new.coordinates):
        labels = old.coordinates[dim]
        new.coordinates[dim] = dataclasses.replace(labels, path=new.place_of(dim))
        new.coordinates[dim].write_whole(labels.read_whole(), disk)
    new.schema = old.schema
    new.provisional = (new.provisional - old.outputs.keys()) | old.provisional
    design, sources_of = matching.design, old.results
    for chunk in range(len(new.status.tiling)):
        span = new.status.tiling.span(chunk)
        sources = matching.stored_points(span)
        codes = old.status.take(sources)
        # `where` may have changed, and is cheap to apply again.
        needed = design.where.names if design.where else ()
        included = design.included(design.values(span, needed), len(span))
        codes[(codes == Status.skipped.value) | ~included] = Status.pending.value
        if design.continued:  # Pending, they would have the rest of their lines solved again.
            codes[~included] = Status.skipped.value
        if not codes.any():
            continue
        new.status.write(chunk, codes, disk)
        has_causes = (codes > Status.skipped.value).any()
        new.cause.write(chunk, old.cause.take(sources) if has_causes else new.cause.blank(0), disk)
        sources[codes != Status.ok.value] = -1
        for name, variable in new.results.items():
            for each in new.chunks_with_results(variable, chunk, codes):
                part = variable.tiling.span(each)
                wanted = sources[part.start - span.start : part.stop - span.start]
                variable.write(each, sources_of[name].take(wanted), disk)
    causes = CauseTable(new)
    causes.adopt(CauseTable(old))
    causes.save(disk)
    new.publish(disk)


def _like(variable: Variable, name: str, store: Store) -> Variable:
    array, own = variable.array, dict(zip(variable.own_dims, variable.own_shape, strict=True))
    return store.laid_out(name, own, array.dtype, array.fill, array.attributes)


def lost_results(old: Store, new: Store, matching: Matching) -> int:
    """How many points are ok in `old`, and have failed in `new`."""
    lost = 0
    for chunk, codes in new.statuses():
        failed = np.flatnonzero(np.isin(codes, FAILURES)) + new.status.tiling.span(chunk).start
        before = old.status.take(matching.stored_points(failed))
        lost += int(np.count_nonzero(before == Status.ok.value))
    return lost
