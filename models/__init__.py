"""Ready problems. Each function returns a `PDAE`, and its coefficients may be model variables."""

from pmpdae.models._fitzhugh_nagumo import fitzhugh_nagumo
from pmpdae.models._heat import heat
from pmpdae.models._heat_2d import heat_2d
from pmpdae.models._layered_diffusion import layered_diffusion
from pmpdae.models._mechanism import mechanism
from pmpdae.models._taylor_green import taylor_green

__all__ = ["fitzhugh_nagumo", "heat", "heat_2d", "layered_diffusion", "mechanism", "taylor_green"]
