"""Time steps by backward differentiation, split or coupled, and the control of their error."""
