"""One validated description of a study, from TOML, flags or Python; it builds the parts."""
