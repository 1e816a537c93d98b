"""The computational domain: which states are its axes, how far each reaches, and what happens at its ends.

choice → general | oscillator → domain → chart
"""
