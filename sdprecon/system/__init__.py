"""What the machine offers: CPUs, memory, caches, locks, signals, and files that appear whole."""
