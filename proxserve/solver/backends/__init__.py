"""Arrays, kernels and the matrix, on each kind of device. `interface.py` states what a back end offers."""
