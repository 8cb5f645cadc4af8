"""The formulas that users type: parsing, evaluation, derivatives, interval bounds, and code for compiled kernels."""
