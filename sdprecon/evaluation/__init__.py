"""This package measures images, draws pictures of them, and builds the HTML report."""
