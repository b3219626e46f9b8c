"""Sets up what is to be solved: the grid, given images, stages and objective."""
