"""The entries of a trace's variables, named as ArviZ names them."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

SAMPLE_DIMS = ("chain", "draw")


def label(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


def entry_name(name: str, array: xr.DataArray, place: Mapping[Hashable, int | np.intp]) -> str:
    texts = [label(array[dim].values[k]) for dim, k in place.items()]
    return f"{name}[{', '.join(texts)}]" if texts else name
