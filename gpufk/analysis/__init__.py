"""What every method must know first: scales, breakpoints, poles, and which limits exist."""
