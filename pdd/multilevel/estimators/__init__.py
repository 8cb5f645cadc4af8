"""The estimators. Each decides how many samples to draw on which levels, and knows nothing of the model.

`base.py` has the loop that they share, `run.py` the state that it works on, and `guards.py` what it checks on the way.
"""
