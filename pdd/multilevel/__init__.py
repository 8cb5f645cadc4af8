"""Multilevel Monte Carlo: estimators, the allocation of samples, and diagnostics.

A model gives values P_l on the levels l = 0, 1, ..., each M times finer than the last. M is the refinement. The
estimate of E[P_L] is the telescoping sum E[P_0] + sum of E[P_l - P_(l-1)]. A difference P_l - P_(l-1), with both terms
from the same noise, is a correction. A sample gives P for several quantities at once. Costs are counted in steps.

Start at `solve.py` for a whole job, and at `estimators/base.py` for the loop that samples until a tolerance is met.
"""
