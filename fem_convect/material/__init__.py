"""The properties of the rock, from a case's settings to the expressions that the equations take."""
