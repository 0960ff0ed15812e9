"""Version 0.1 left this name in the index files of PyTensor's cache, which must stay readable."""

from pmpdae._kernels.linking.intrinsics import Borrowed

__all__ = ["Borrowed"]
