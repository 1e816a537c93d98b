"""From a model, quantities and a method to results: one solve, a sweep, or a look inside."""
