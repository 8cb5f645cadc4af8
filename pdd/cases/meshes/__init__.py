"""Read mesh and surface files, and turn them into the domain of a problem."""
