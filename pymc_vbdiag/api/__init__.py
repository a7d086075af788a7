"""What users call: each function checks its arguments, and runs the layers below in order."""
