"""How a step moves the states: `linear` for one mass with additive noise, and `splitting` for any other system.

Both choose its length in `step_length`, by the `switches` of the equations, and slide on surfaces by `sliding`.
"""
