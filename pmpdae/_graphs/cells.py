"""Where the entries of a vector lie in space: all that a picture needs of a mesh."""

from dataclasses import dataclass

import numpy as np

from pmpdae._types import Floats, Ints

FIELD_RECORD = "_field_record"  # ends the name of the coordinate that marks a field in a trace


@dataclass(frozen=True, eq=False)
class Cells:
    """Intervals, triangles or tetrahedra, on each of which a function is drawn as linear."""

    corners: Floats  # (cell, corner, axis)
    entries: Ints  # (cell, corner): which entry of the vector is the value there
    components: Ints  # (cell,): each component of a vector or mixed element has its own cells

    @property
    def dimension(self) -> int:
        return self.corners.shape[-1]

    def split(self) -> list["Cells"]:
        """Those of each component."""
        masks = [self.components == k for k in np.unique(self.components)]
        return [Cells(self.corners[x], self.entries[x], self.components[x]) for x in masks]

    def places(self, size: int) -> Floats:
        """The position of each of so many entries, as (entry, axis). NaN if it is not drawn."""
        entries = self.entries.ravel()
        sums = [np.bincount(entries, x.ravel(), size) for x in np.moveaxis(self.corners, -1, 0)]
        counts = np.bincount(entries, minlength=size)
        return np.transpose(sums / np.where(counts, counts, np.nan))
