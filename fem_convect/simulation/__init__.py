"""The one time loop, and all that steers it: its mesh, its accuracy and its termination."""
