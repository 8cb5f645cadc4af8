"""High-order hexahedra on tensor-product meshes."""
