"""Monte Carlo studies of the statistics, and analyses of real data with them."""
