"""A watch on ground motion that needs no pick, no network and no location."""
