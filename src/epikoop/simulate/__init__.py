"""The solvers of a system of equations, with or without memory."""
