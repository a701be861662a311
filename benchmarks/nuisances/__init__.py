"""Strong signals that a wellsite has, and that are no local earthquake. None may turn the light amber or red."""
