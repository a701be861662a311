"""A SeedLink client, of versions 3 and 4. EarthScope's own needs a newer Python than a Jetson has."""
