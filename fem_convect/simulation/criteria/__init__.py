"""Termination criteria: each looks at a run and returns an action, which the time loop carries out.

None of them solves anything. What needs a solver is handed to them as a function, so each can be
tried on a made-up series. `simulation/termination_criteria.py` lists them in the order in which
they are asked.
"""
