"""What users describe, as frozen data, and the one form that every model is lowered to."""
