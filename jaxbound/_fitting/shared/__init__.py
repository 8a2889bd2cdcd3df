"""Global fits by variable projection: each curve's own parameters are solved for at every step."""
