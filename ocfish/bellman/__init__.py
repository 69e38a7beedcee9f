"""Value functions of one state on a grid, and the basins of the optima that they show."""
