"""Readers and writers of files, with one module or subpackage for each format."""
