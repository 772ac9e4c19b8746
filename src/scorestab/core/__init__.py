"""Running a scheme: the time loop, the test of divergence, the model of cost, and `solve`."""
