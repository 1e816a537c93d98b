"""Each quantity as requests to the grids."""
