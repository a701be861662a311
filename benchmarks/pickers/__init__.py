"""The pickers one by one: their ablations, PhaseNet, and what the router chooses."""
