"""Heat in a rod by finite differences. sin πx is a mode on every mesh, so all has a closed form."""

import arviz as az
import numpy as np
import scipy.sparse as sp
from scipy import stats
from scipy.special import softmax

import pmpdae

PLACES = np.array([0.25, 0.5, 0.75])
TIMES = np.array([0.05, 0.1, 0.2])
KAPPAS = np.linspace(0.5, 1.6, 20001)


def rod(kappa, cells, heated=False, noise=None):
    x = np.linspace(0, 1, cells + 1)
    difference = sp.eye_array(cells, cells + 1, k=1) - sp.eye_array(cells, cells + 1)
    return pmpdae.PDAE(
        A=kappa * pmpdae.Operator(cells**2 * difference.T @ difference),
        B=np.eye(cells + 1)[[0, -1]],
        f=np.pi**2 * np.sin(np.pi * x) if heated else None,
        u0=np.sin(np.pi * x).round(15),
        noise=noise,
    )


def sensors(cells):
    return (PLACES * cells).astype(int)


def eigenvalue(cells):
    """That of an exact mesh for None."""
    return np.pi**2 if cells is None else (2 * cells * np.sin(np.pi / 2 / cells)) ** 2


def at_rest(kappa, cells):
    return np.pi**2 / eigenvalue(cells) * np.sin(np.pi * PLACES) / np.asarray(kappa)[..., None]


def cooling(kappa, cells):
    """(..., time, sensor)"""
    decay = np.exp(-eigenvalue(cells) * np.multiply.outer(kappa, TIMES))
    return decay[..., None] * np.sin(np.pi * PLACES)


def posterior(log_likelihood):
    """Weights of KAPPAS under a LogNormal(0, 1) prior."""
    total = log_likelihood.reshape(KAPPAS.size, -1).sum(axis=1)
    return softmax(total + stats.lognorm.logpdf(KAPPAS, 1))


def moments(weights):
    mean = weights @ KAPPAS
    return mean, np.sqrt(weights @ (KAPPAS - mean) ** 2)


def trace(weights, **others):
    draws = {"kappa": np.random.default_rng(0).choice(KAPPAS, 2000, p=weights), **others}
    return az.from_dict(
        {"posterior": {k: x.reshape(2, -1, *x.shape[1:]) for k, x in draws.items()}}
    )
