"""The solve of the interface system S v = g over all ranks. It sees only index arrays and local operators.

- S is the matrix of the system for the unknowns on the interfaces: the sum of the subdomains' Schur complements.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
"""
