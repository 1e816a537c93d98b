"""From values on several grids to one value and its error."""
