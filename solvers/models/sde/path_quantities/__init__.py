"""Quantities of an SDE's whole continuous path: minima, maxima, integrals and first times."""
