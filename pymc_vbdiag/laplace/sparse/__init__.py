"""The Hessian of a log density: its pattern, its measurement and its factorisation."""
