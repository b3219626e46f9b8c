"""The test of fit: whether an image explains the counts that it was made from.

At clinical sparsity most bins hold 0 or 1, and a single residual says nothing. So `sums` adds the
counts and their expected values up, and `misfit` measures what no image explains of them. `checks`
turns that into figures, `diagnosis` tries remedies, and `verdict` joins these.
docs/when-the-fit-fails.md explains the figures.
"""
