"""The checks of a form that must look at places in the domain or on its boundary.

Each check is written once, for every kind of problem and any dimension: in `data.py`, `walls.py` and `locations.py`.
A geometry supplies the places through the protocols in `places.py`, as `plane.py`, `boxes.py` and `meshless.py` do.
"""
