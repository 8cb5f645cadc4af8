"""Interfaces: their panels, RBF interpolation, and the flux that a subdomain sends across them."""
