"""Training the neural locators for a site."""
