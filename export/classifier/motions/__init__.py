"""The training of the trees that tell what kind of source a strong motion has."""
