"""Following a branch of steady states, and locating where its stability changes."""
