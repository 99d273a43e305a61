"""What the machine gives a run: ranks, signals, threads, memory and the terminal."""
