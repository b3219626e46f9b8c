"""The `info` command: what a path holds, as plain values and as a picture."""
