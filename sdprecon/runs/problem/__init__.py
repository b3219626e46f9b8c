"""What is to be solved: the grid, the given images, the stages and the objective."""
