"""Triangle meshes of subdomains, and the curves that they follow."""
