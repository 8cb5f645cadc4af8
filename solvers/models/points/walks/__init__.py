"""Walks on spheres and Euler walks, and what they do at a wall.

Each kind of walk has three files. `spheres` and `euler` choose the lengths of the steps on each level, and turn walks
into samples. Their `_formulas` give one step as expressions, and their `_kernel` compiles those into a loop on vector
lanes. In the same way `reflection` has the formulas of a bounce, and `tracing` compiles them.
"""
