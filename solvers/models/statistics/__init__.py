"""The variance, quantiles and CVaR of any sampler, through means that the estimators can find."""
