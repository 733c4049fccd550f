"""The geometry of `Densities`, through transport on their grid."""
