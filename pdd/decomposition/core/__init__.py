"""The algorithms for fields, written once: they know no kind of element, and no dimension.

`adapt.py` is the loop over meshes, and the place to start reading. `discretisation.py` says what a kind of element must
provide on rank 0, and `../subdomains/worker.py` what it must on every rank.
"""
