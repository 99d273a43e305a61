"""The domains, their meshes, and how a mesh is fitted to the layers of the rock."""
