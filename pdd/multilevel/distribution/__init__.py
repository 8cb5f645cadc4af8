"""Statistics beyond the mean: the variance, quantiles and CVaR. Start at `driver.py`.

Each is found through the mean of an influence function Y, which `solvers/models/statistics/sampler.py` defines.
"""
