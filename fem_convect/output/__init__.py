"""The result folder: XDMF, CSV, JSON and checkpoints."""
