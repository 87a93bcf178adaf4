"""The march that chooses its own steps: Radau IIA on a sum of exponentials, and its adjoint."""
