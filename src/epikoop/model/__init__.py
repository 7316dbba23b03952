"""What the user wrote: states, flows and formulas, and the one system of equations that they make."""
