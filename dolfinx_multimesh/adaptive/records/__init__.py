"""Plain values that the solver makes, and that plots and writers read."""
