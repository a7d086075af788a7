"""What is measured apart from any rung, for the judge to hold estimates against."""
