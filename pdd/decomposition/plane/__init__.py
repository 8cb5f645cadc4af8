"""The discretisation of a plane domain by triangles. `discretisation.py` is the place to start reading.

Points and lengths are *local* unless they are said to be the user's: the domain is scaled into the unit square.
"""
