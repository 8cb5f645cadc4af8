"""Error estimates on triangles, and the refinement that they call for."""
