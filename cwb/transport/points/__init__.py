"""Transport between clouds of points."""
