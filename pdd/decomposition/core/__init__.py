"""The algorithms for fields, written once: they know no kind of element, and no dimension.

`adapt.py` is the loop over meshes, and the place to start reading. `discretisation.py` and `worker.py` say what a kind
of element must provide.
"""
