"""The tuning constants of the elliptic solver set its speed. Its answer must not hang on any of them."""

import importlib

import pytest

import pdd

CONSTANTS = {
    "pdd.decomposition.flux.rounds": "_RECENT_ROUNDS _SAFETY _DEPENDENT",
    "pdd.decomposition.flux.estimates": "_NODAL_SHARE _OUTPUT_SHARE _ESTIMATE_SHARE _REDUCTION _POLISHED_FROM",
    "pdd.decomposition.flux.adaptive": "_REFINED_SHARE _SMALL_SHARE",
}


@pytest.mark.slow
@pytest.mark.parametrize(("module", "name"), [(m, name) for m, names in CONSTANTS.items() for name in names.split()])
@pytest.mark.parametrize("factor", [0.5, 2])
def test_halving_or_doubling_a_constant_keeps_the_answer(module, name, factor, monkeypatch):
    value = getattr(module := importlib.import_module(module), name)
    monkeypatch.setattr(module, name, round(factor * value) if isinstance(value, int) else factor * value)
    for case, exact in (("l-shape", 1.0267919261073), ("plume", 0.341355002)):
        result = pdd.solve(case, 1e-3)
        assert result.converged
        assert result.estimate[0] == pytest.approx(exact, abs=1e-3)
