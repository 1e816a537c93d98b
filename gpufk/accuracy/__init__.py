"""What all methods share in reaching a tolerance: the refinement loop, and the error estimators."""
