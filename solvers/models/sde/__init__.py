"""Expectations of stochastic differential equations.

`reading` turns the user's `problem` into expressions. `schemes` writes one time step as expressions, `coupling` joins
the fine and coarse steps into a routine, and a `machine` runs that for many paths. `discretisation` chooses the scheme
and the steps of level 0, and `sampler` offers the levels to the estimators.
"""
