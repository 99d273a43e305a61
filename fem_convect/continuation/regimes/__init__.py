"""The regime diagram over two parameters: its curves of bifurcations, and its regions."""
