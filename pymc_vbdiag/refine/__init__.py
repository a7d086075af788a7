"""Better estimates than a Gaussian: rungs propose them, and one judge decides."""
