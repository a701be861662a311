"""What each stage's events say of its fracture. The page and the report both take their figures from here."""
