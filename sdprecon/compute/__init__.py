"""How kernels are written, compiled and shared among threads."""
