"""Label a diagnosis, and put it into words."""
