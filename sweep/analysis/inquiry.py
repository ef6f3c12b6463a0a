"""What every analysis does first: check the dataset, and warn of what it lacks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from sweep.analysis.accuracy import with_sound_errors
from sweep.analysis.caveats import Caveats, listed
from sweep.analysis.parameters import spec_of
from sweep.analysis.quantities import REPLICATE, Quantity
from sweep.analysis.statuses import in_words, is_unsolved, not_ok, with_sound_status
from sweep.store.annotation import NOISY


@dataclass(frozen=True)
class Inquiry:
    """One output of a checked dataset, and the caveats so far."""

    quantity: Quantity
    caveats: Caveats
    counts: dict[str, int]
    gaps: str = ""  # A caveat for NaN values, where they can't be counted beforehand.

    @classmethod
    def about(
        cls, dataset: xr.Dataset, output: str, consequence: str, needs_errors: bool = False
    ) -> "Inquiry":
        """`consequence` says what is done about points that are not ok."""
        name = Quantity.named(dataset, output).name
        dataset, changes = with_sound_status(dataset)
        dataset, doubts = with_sound_errors(dataset, [name], bool(changes))
        quantity, caveats = Quantity(dataset, name), Caveats(changes)
        if needs_errors:
            caveats.add(*doubts, *unmeasured_noise([quantity]))
        if is_unsolved(dataset):
            return cls(quantity, caveats, {})  # It tells of its own failures as it meets them.
        if quantity.replicates > 1:
            consequence = (
                "means are of the other replicates, and are biased if failure depends on the "
                f"result. Where none is left, {consequence}"
            )
        if counts := not_ok(dataset):
            caveats.add(f"{in_words(counts, dataset['status'].size)}: {consequence}")
        return cls(quantity, caveats, {"points_not_ok": sum(counts.values())})

    def attributes(self) -> dict[str, Any]:
        return self.counts | self.caveats.attributes()


def unmeasured_noise(quantities: Iterable[Quantity]) -> list[str]:
    """A caveat for outputs of a random solver that have neither replicates nor an error."""
    names = [
        each.name
        for each in quantities
        if each.replicates == 1 and f"{each.name}_error" not in each.dataset
        if is_random(each.dataset)
    ]
    if not names:
        return []
    return [
        f"The solver draws random numbers, and there are no replicates of {listed(names)} here to "
        "measure the noise by, so a sign or a turn may be that of the noise. Use replicates, and "
        "do not select or average them first."
    ]


def is_random(dataset: xr.Dataset) -> bool:
    status = dataset.variables.get("status")
    if REPLICATE in dataset.coords or (status is not None and status.encoding.get(NOISY)):
        return True
    return bool(spec_of(dataset).get("replicates"))
