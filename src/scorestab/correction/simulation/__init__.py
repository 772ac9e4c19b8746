"""`simulate`: running a scheme from the user's initial conditions into a file."""
