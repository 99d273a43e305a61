"""Methods that share no numerics with the finite elements, and so can check them."""
