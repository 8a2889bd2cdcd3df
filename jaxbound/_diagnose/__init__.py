"""Tools that check a gradient and compare methods."""
