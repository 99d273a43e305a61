"""A study in progress: its case, ranks and folder, its meshes, and what it leaves on record."""
