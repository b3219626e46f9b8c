"""Access to the machine: CPUs, memory, caches, locks, signals, paths and safe writing of files."""
