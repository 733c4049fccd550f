"""Transport between masses on grids."""
