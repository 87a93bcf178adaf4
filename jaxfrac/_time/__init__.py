"""Time: meshes, derivatives, kernels and histories."""
