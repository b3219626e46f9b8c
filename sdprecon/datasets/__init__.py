"""Turns a description of data, and the files that it names, into a `Dataset`.

This package also writes data, for the `simulate`, `prepare` and `project` commands.
"""
