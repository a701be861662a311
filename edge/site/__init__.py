"""What is known about a site: receivers, velocities, search volume and settings."""
