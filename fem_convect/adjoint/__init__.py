"""The discrete adjoint of a time integration: the gradient of an objective by its inputs."""
