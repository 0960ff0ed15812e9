import numpy as np
import pytensor.tensor as pt
import pytest

import pmpdae
from pmpdae._ops import rehearsal


@pytest.fixture
def idle_core(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(rehearsal, "cores", lambda: 2)
    monkeypatch.setattr(rehearsal, "_running", {})


def test_a_first_graph_is_rehearsed_once_by_another_process(idle_core):
    problem = pmpdae.PDAE(f=lambda t, u: -pt.dscalar() * u, u0=[1, 2])
    stand_in = rehearsal._stand_in(problem, pmpdae.DormandPrince())
    stand_in.receipt.unlink(missing_ok=True)
    pmpdae.integrate(problem, pmpdae.DormandPrince(), [1])
    assert rehearsal._running.pop(stand_in).wait() == 0
    assert stand_in.receipt.exists()
    pmpdae.integrate(problem, pmpdae.DormandPrince(rtol=1e-3), [2])
    assert not rehearsal._running


def test_one_core_is_left_to_the_fit(idle_core, monkeypatch):
    monkeypatch.setattr(rehearsal, "cores", lambda: 1)
    pmpdae.integrate(pmpdae.PDAE(np.eye(7), u0=np.ones(7)), pmpdae.Midpoint(0.1), [1])
    assert not rehearsal._running


@pytest.mark.parametrize(
    ("build", "size"),
    [
        (pmpdae.models.fitzhugh_nagumo, 2),
        (pmpdae.models.heat, 40),
        (lambda: pmpdae.models.taylor_green(8), 900),
    ],
)
def test_every_kind_of_stand_in_can_be_solved(build, size):
    stand_in = rehearsal._stand_in(build(), pmpdae.Radau())
    stand_in.receipt.unlink(missing_ok=True)
    rehearsal.rehearse(stand_in)
    assert stand_in.n == size and stand_in.receipt.exists()
