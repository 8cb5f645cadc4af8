"""The elliptic problem and the parts of iterPDD: walks, interpolation, subdomain solves and the surrogate."""
