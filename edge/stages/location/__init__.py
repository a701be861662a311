"""From picks to a position with errors."""
