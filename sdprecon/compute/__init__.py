"""How kernels, the inner loops that Numba compiles, are written and shared among threads."""
