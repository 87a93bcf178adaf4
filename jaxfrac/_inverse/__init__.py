"""From measurements to parameters. Nothing here reaches inside the solver."""
