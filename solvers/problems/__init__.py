"""What the user states: the equation, its boundary conditions, and checks of their data."""
