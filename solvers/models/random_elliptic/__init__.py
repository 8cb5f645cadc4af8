"""Elliptic problems with uncertain inputs, on a finer mesh at each level."""
