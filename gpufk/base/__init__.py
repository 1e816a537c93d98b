"""What every layer may use: argument checks, errors, the time limit and safe writing of files."""
