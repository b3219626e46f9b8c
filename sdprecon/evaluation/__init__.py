"""Measures images, draws pictures of them, and builds the HTML report."""
