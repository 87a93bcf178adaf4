"""Time: meshes, derivatives, kernels and their sums of exponentials."""
