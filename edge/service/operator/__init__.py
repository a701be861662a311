"""What an operator may do to the traffic light: dismiss strong motion, and announce planned work."""
