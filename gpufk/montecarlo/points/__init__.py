"""Many points of a sweep in the same launches: under noise in `job`, and under records alone in `histories`."""
