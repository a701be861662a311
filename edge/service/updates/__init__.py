"""Taking signed releases: fetch, stage, try, swap, and roll back."""
