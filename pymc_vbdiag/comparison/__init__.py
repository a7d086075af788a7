"""Hold a fit against an estimate, after that has been made."""
