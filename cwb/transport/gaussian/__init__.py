"""Transport between Gaussians."""
