"""Running a scheme: the time loop, the test of divergence, and `solve`."""
