"""What the methods and the refinements share: targets, fits and small numerical tools."""
