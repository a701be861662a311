"""The triggered search for the event of one wave: in the whole region, and at slower time scales too."""
