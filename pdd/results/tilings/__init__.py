"""How a solution's pieces cover the domain: the `Tiling` protocol, and one implementation for each kind of element."""
