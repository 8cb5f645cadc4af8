"""The discretisation of a solid by boxes of spectral elements. `discretisation.py` is the place to start reading.

All is in the user's own coordinates and units. The boxes are the cells of a grid, and each is one subdomain. A mesh has
a line of elements across each interval of each axis, and a box's own mesh is the product of its three lines.
"""
