"""Better estimates than any Gaussian gives: importance sampling, nested Laplace and chains."""
