"""Reads Siemens' raw data: 32-bit list mode, sinograms and component norm files."""
