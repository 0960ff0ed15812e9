"""Ready problems. Each function returns a `PDAE`, and its coefficients may be model variables."""

from pmpdae.models._fitzhugh_nagumo import fitzhugh_nagumo
from pmpdae.models._heat import heat
from pmpdae.models._layered_diffusion import layered_diffusion

__all__ = ["fitzhugh_nagumo", "heat", "layered_diffusion"]
