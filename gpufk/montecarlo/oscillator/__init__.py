"""Steps for one oscillator, whose linear part is stepped exactly."""
