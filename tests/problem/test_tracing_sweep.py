"""Every public function of NumPy and method of its arrays: read rightly, or refused."""

import contextlib
import io
import warnings

import numpy as np
import pytensor.tensor as pt
import pytest

from pmpdae._graphs.evaluation import evaluate
from pmpdae._problem.tracing import trace

T, U = pt.dscalar("t"), pt.tensor("u", shape=(4,))
POINTS = [(0.4, np.array([0.7, -1.3, 2.0, 0.2])), (2.0, np.array([3.0, 1.0, 1.0, 0.0]))]
W = np.array([0.5, 1.0, 2.0, 4.0])

# The arguments of each call. `sin` is NumPy's on numbers, and PyTensor's on symbols.
CALLS = {
    "u": lambda t, u, sin: (u,),
    "t": lambda t, u, sin: (t,),
    "sin(u)": lambda t, u, sin: (sin(u),),
    "u > 0.5": lambda t, u, sin: (u > 0.5,),
    "matrix": lambda t, u, sin: (u.reshape((2, 2)),),
    "scalars": lambda t, u, sin: ([u[0], sin(t), u[2]],),
    "vectors": lambda t, u, sin: ([u, sin(u)],),
    "u, 1": lambda t, u, sin: (u, 1),
    "u, sin(u)": lambda t, u, sin: (u, sin(u)),
    "u, w": lambda t, u, sin: (u, W.copy()),
    "w, u": lambda t, u, sin: (W.copy(), u),
    "matrix, 1": lambda t, u, sin: (u.reshape((2, 2)), 1),
    "u, 0, 1": lambda t, u, sin: (u, 0, 1),
    "u, w, w": lambda t, u, sin: (u, W.copy(), W[::-1].copy()),
    "u > 0.5, u, t": lambda t, u, sin: (u > 0.5, u, t),
}
# These compute nothing from values: they use files or settings, or tell of types and memory.
_LEFT_OUT = """
    save savez savez_compressed savetxt load loadtxt genfromtxt fromfile fromregex memmap tofile
    dump test info show_config show_runtime set_printoptions seterr seterrcall setbufsize
    empty empty_like ndarray recarray frombuffer may_share_memory shares_memory can_cast
"""
NOT_MATHEMATICS = _LEFT_OUT.split()


def public(module):
    names = [x for x in module.__all__ if x not in NOT_MATHEMATICS and not x.startswith("_")]
    found = {f"{module.__name__}.{name}": getattr(module, name) for name in names}
    return {name: each for name, each in found.items() if callable(each)}


def method(name):
    def call(x, *arguments):
        found = getattr(x, name)
        return found(*arguments) if callable(found) else found

    return call


METHODS = [x for x in dir(np.ndarray) if not x.startswith("_") and x not in NOT_MATHEMATICS]
SUBJECTS = {
    "numpy": public(np),
    "linalg": public(np.linalg) | public(np.fft) | public(np.emath),
    "polynomial": public(np.polynomial.polynomial) | public(np.polynomial.chebyshev),
    "methods": {name: method(name) for name in METHODS},
}


def outcome(function, arguments, t, u, sin):
    """What the call returns or, if that is nothing, what it has made of its first argument."""
    given = arguments(t, u.copy(), sin)
    result = function(*given)
    result = given[0] if result is None else result
    return result[-1] if isinstance(result, tuple | list) and len(result) else result


def by_numpy(function, arguments):
    try:
        results = [outcome(function, arguments, np.float64(t), u, np.sin) for t, u in POINTS]
        results = [np.asarray(each) for each in results]
    except Exception:
        return None
    return results if all(each.dtype.kind in "biuf" for each in results) else None


def verdict(function, arguments):
    if (expected := by_numpy(function, arguments)) is None:
        return "no numbers"
    try:
        graph = trace("f", lambda t, u: outcome(function, arguments, t, u, pt.sin), T, U)
    except (TypeError, ValueError) as error:
        remedy = any(x in str(error).lower() for x in ("use ", "return ", "remove", "must hold"))
        return "refused" if remedy else f"no remedy in {error}"
    for (t, u), want in zip(POINTS, expected, strict=True):
        (found,) = evaluate([graph], {T: t, U: u})
        rtol = 1e-3 if want.dtype == np.float16 else 1e-6 if want.dtype == np.float32 else 1e-10
        if found.shape != want.shape or not np.allclose(found, want, rtol, 1e-12, equal_nan=True):
            return f"{found.tolist()} in place of {want.tolist()}"
    return "right"


@pytest.mark.parametrize("subject", SUBJECTS)
def test_each_is_right_or_refused(subject):
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        verdicts = {
            f"{name}({call})": verdict(function, arguments)
            for name, function in SUBJECTS[subject].items()
            for call, arguments in CALLS.items()
        }
    fine = ("right", "refused", "no numbers")
    wrong = [f"{call}: {each}" for call, each in verdicts.items() if each not in fine]
    assert not wrong, "\n".join(wrong)
    assert list(verdicts.values()).count("right") > 5
